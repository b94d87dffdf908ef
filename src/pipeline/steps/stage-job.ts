import type { JobEvent, Notes } from "../../job/index.js";
import { PoolJob, refuseKeyDeadlock, type Submission } from "../../pool/index.js";
import type { Element } from "../element.js";

/** The pool job that runs a stage's handler for one element. It forwards events and notes to the item jobs. */
export class StageJob extends PoolJob {
  readonly element: Element;
  /** True until its first attempt begins or it ends without one. */
  isUnstarted = true;
  /** Whether it had to wait for its first attempt, and so counts towards the stage's `backlogMs`. */
  isBacklogged = false;

  /** Throws what the stage's key function throws. */
  constructor(owner: PoolJob["owner"], submission: Submission, element: Element) {
    super(owner, submission, element.value);
    this.element = element;
  }

  override get hasListeners(): boolean {
    return this.element.itemJobs !== undefined || super.hasListeners;
  }

  /** A run's loop waits for all its elements. A pushed item is waited for only while its job is awaited. */
  override get isWaitedFor(): boolean {
    const { itemJobs } = this.element;
    return !itemJobs || [...itemJobs.keys()].some((job) => job.awaiter);
  }

  /** A pushed item keeps its notes from stage to stage. */
  override get notes(): Readonly<Notes> {
    const [only, other] = this.element.itemJobs?.keys() ?? [];
    return only && !other ? only.notes : super.notes;
  }

  override emit(event: JobEvent): void {
    super.emit(event);
    if (!this.isDown)
      for (const job of this.element.itemJobs?.keys() ?? []) job.forwardEvent(event);
  }

  override addNotes(fields: Notes): void {
    super.addNotes(fields);
    for (const job of this.element.itemJobs?.keys() ?? []) job.addNotes(fields);
  }

  /** Fails with `DEADLOCK` if its key is held by a handler that waits for this job's run or pushed item. */
  failIfDeadlocked(): void {
    if (!this.needsKey) return;
    const { itemJobs } = this.element;
    const waiters = itemJobs ? [...itemJobs.keys()].map((job) => job.awaiter) : [this.submission];
    try {
      for (const waiter of waiters) if (waiter?.caller) refuseKeyDeadlock(this, waiter.caller);
    } catch (deadlock) {
      this.fail(deadlock);
    }
  }
}
