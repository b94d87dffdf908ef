import { type SlotHolder, Slots } from "../../../job/index.js";
import type { ClaimedJob } from "../../../store/index.js";
import type { Task } from "../../tasks/registry.js";
import type { WorkerSettings } from "../options.js";

/** A job's executor or a batch of jobs, as the slots see it. */
export interface WorkerSlotHolder extends SlotHolder<WorkerSlotHolder> {
  readonly job: ClaimedJob;
  readonly task: Task;
}

/** A worker's slots: `size` ordinary ones, and `spare` ones for jobs of high priority. The store chooses the borrowers. */
export class WorkerSlots extends Slots<WorkerSlotHolder> {
  spare: number;
  protected readonly resumesInOrder = false;
  readonly #spareMinPriority: number;
  readonly #limits: WorkerSettings["limits"];

  constructor({ concurrency, spare, spareMinPriority, limits }: WorkerSettings) {
    super(concurrency);
    this.spare = spare;
    this.#spareMinPriority = spareMinPriority;
    this.#limits = limits;
  }

  /** Spare slots that are free. A paused worker has none. */
  get freeSpare(): number {
    return this.size === 0 ? 0 : Math.max(0, this.spare + Math.min(0, this.free));
  }

  get hasBlocked(): boolean {
    return this.blocked.size > 0;
  }

  /** The ids of the jobs that have a slot to lend. */
  get lenderIds(): number[] {
    return [...this.blocked].filter((holder) => this.canLend(holder)).map(({ job }) => job.id);
  }

  /** Whether a blocked job's task is in the worker's `limits`. It then lends its share of that limit with its slot. */
  get canLendTaskLimit(): boolean {
    return this.hasBlocked && [...this.blocked].some(({ task }) => this.#isLimited(task));
  }

  /** Gives a job the slot of the lender that it was claimed for or, unless `lentOnly`, a free one. */
  tryTake(holder: WorkerSlotHolder, lentOnly: boolean): boolean {
    const { lender: lenderId, priority } = holder.job;
    if (lenderId !== null) {
      const lender = [...this.blocked].find(({ job }) => job.id === lenderId);
      if (lender && this.canLend(lender)) {
        this.take(holder, lender);
        return true;
      }
      // The lender has resumed since the claim, and so needs its share of the task's limit again.
      if (this.#isLimited(holder.task)) return false;
    }
    const hasSlot = this.free > 0 || (this.freeSpare > 0 && priority >= this.#spareMinPriority);
    if (lentOnly || !hasSlot) return false;
    this.take(holder);
    return true;
  }

  override release(holder: WorkerSlotHolder): void {
    super.release(holder);
    this.resumeWaiting();
  }

  /** A lender can resume if its slot is not in use, or if its borrower can move to a free one. */
  protected canResume({ task, borrower }: WorkerSlotHolder): boolean {
    if (!borrower) return true;
    return this.free > 0 && !(borrower.task === task && this.#isLimited(task));
  }

  #isLimited(task: Task): boolean {
    return this.#limits?.has(task.name) ?? false;
  }
}
