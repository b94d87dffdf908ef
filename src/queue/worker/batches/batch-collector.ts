import { ignore, startTimer, type Undo } from "../../../base/index.js";
import type { Task } from "../../tasks/registry.js";
import type { JobExecutor } from "../execution/executor.js";
import type { JobBatch } from "./job-batch.js";

/** A batch that has a slot and is waiting for more jobs. */
interface OpenBatch {
  readonly batch: JobBatch;
  /** How many more jobs it can take. */
  room: number;
  /** Set when it is to wait no longer. It then starts once it needs no claim. */
  isDue: boolean;
  /** Set when the store may have more jobs for it, until it has been asked. */
  needsClaim: boolean;
  /** Set once a claim has been planned for it. The answer to an earlier claim says nothing about it. */
  hasHadClaim: boolean;
  /** Set if it has got a job with a key since its last claim. Claiming that job made the key's next one ready. */
  hasNewKeyedJob: boolean;
  /** Set if a job must start after the next claim, even if more claims would fill the batch further. */
  isUrgent: boolean;
  stopTimer: Undo;
}

/**
 * Fills the batches of tasks that have `runMany`. An ordinary claim brings a batch's first job, which takes a
 * slot. The planner then makes claims for the rest, which need none. A task has at most one open batch.
 */
export class BatchCollector {
  /** False for a worker that stops when no job is ready, and so has no use for `batchWait`. */
  mayWait = true;
  readonly #open = new Map<Task, OpenBatch>();
  readonly #onDue: () => void;

  /** `onDue` asks for another claim. */
  constructor(onDue: () => void) {
    this.#onDue = onDue;
  }

  get isEmpty(): boolean {
    return this.#open.size === 0;
  }

  /** Whether a claim for the open batches should come before any other. */
  get needsClaim(): boolean {
    return !this.isEmpty && [...this.#open.values()].some(({ needsClaim }) => needsClaim);
  }

  /** The jobs in the open batches. */
  get waiting(): JobExecutor[] {
    return [...this.#open.values()].flatMap(({ batch }) => batch.waiting);
  }

  /** How many more jobs of a task its open batch can take. */
  getRoom(taskName: string): number {
    for (const [{ name }, { room }] of this.#open) if (name === taskName) return room;
    return 0;
  }

  /** Begins to fill a batch that has been given a slot. */
  open(batch: JobBatch, { size, wait }: NonNullable<Task["batch"]>): void {
    const open = {
      batch,
      room: size,
      isDue: wait === 0 || !this.mayWait,
      needsClaim: true,
      hasHadClaim: false,
      hasNewKeyedJob: false,
      isUrgent: false,
      stopTimer: ignore,
    };
    if (!open.isDue) open.stopTimer = startTimer(wait, () => this.#markDue(open));
    this.#open.set(batch.task, open);
    this.#onDue();
  }

  /** Adds a job to its task's open batch, if there is one. A job that `mustStartNow` ends the batch's wait. */
  tryAdd(executor: JobExecutor, mustStartNow: boolean): boolean {
    const open = this.#open.get(executor.task);
    if (!open) return false;
    open.batch.add(executor);
    open.needsClaim = true;
    open.hasNewKeyedJob ||= executor.job.key !== null;
    open.isUrgent ||= mustStartNow;
    if (--open.room === 0) this.#start(open);
    return true;
  }

  /** Ends the wait of a task's open batch, if there is one. */
  stopWaiting(task: Task): void {
    const open = this.#open.get(task);
    if (open) open.isUrgent = true;
  }

  /** Call it when a claim for the open batches is planned. */
  onClaimPlanned(): void {
    for (const open of this.#open.values()) open.hasHadClaim = true;
  }

  /** Call it when the jobs of that claim have been added. */
  onClaimed(): void {
    for (const open of [...this.#open.values()]) {
      if (!open.hasHadClaim) continue;
      open.needsClaim = open.hasNewKeyedJob;
      open.hasNewKeyedJob = false;
      if (open.isUrgent || (open.isDue && !open.needsClaim)) this.#start(open);
      else if (open.needsClaim) this.#onDue();
    }
  }

  /** Starts every open batch with the jobs that it has. */
  startAll(): void {
    for (const open of [...this.#open.values()]) this.#start(open);
  }

  #markDue(open: OpenBatch): void {
    open.isDue = open.needsClaim = true;
    this.#onDue();
  }

  #start({ batch, stopTimer }: OpenBatch): void {
    // The start of one batch runs listeners, which may have started another.
    if (this.#open.get(batch.task)?.batch !== batch) return;
    stopTimer();
    this.#open.delete(batch.task);
    batch.start();
  }
}
