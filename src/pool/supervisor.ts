import { decideRestart, publishRestart } from "../actor/index.js";
import {
  detached,
  List,
  nextMicrotask,
  RetryAfterError,
  resumeLater,
  shouldYield,
} from "../base/index.js";
import type { Attempt } from "../job/index.js";
import type { LazyJob } from "./lazy-job.js";
import type { PoolJob } from "./pool-job.js";
import type { SubmissionObserver } from "./submission.js";
import { Worker, type WorkerOwner } from "./worker.js";

/** What the supervisor needs of its pool. The scheduler provides it. */
export interface SupervisorOwner extends WorkerOwner {
  /** Puts a job back in the backlog, to start again after `delay`. */
  requeue(job: PoolJob, delay: number): void;
  /** Starts no job of this key, or none at all, for as long as the error asks. */
  hold(error: RetryAfterError, key: string | undefined): void;
}

/** Set during `beginHandlersAfter`. */
let deferredBegins: Array<() => void> | undefined;

/**
 * Runs `work`, and then calls the handlers of the jobs that it has started, in any pool. That saves each pool
 * a microtask. The handlers run inside this call, so never make it from a function that a user calls.
 */
export function beginHandlersAfter(work: () => void): void {
  const begins: Array<() => void> = [];
  deferredBegins = begins;
  try {
    work();
  } finally {
    deferredBegins = undefined;
    for (const begin of begins) begin();
  }
}

/**
 * The supervisor of a pool. It starts workers on demand, replaces a worker that exits, and restarts a
 * job whose attempt failed.
 *
 * Jobs are transient: they are restarted under the policy of their `attempts` and `backoff`. Workers are
 * permanent, and need no limit on restarts: a handler's error ends only its attempt, so a worker exits
 * only when someone tells it to.
 */
export class PoolSupervisor {
  /** How many workers it has replaced. */
  restarts = 0;
  private readonly owner: SupervisorOwner;
  /** Includes dead workers whose aborted handlers still hold a slot. */
  private readonly workers = new Set<Worker>();
  private idle: Worker[] = [];
  private liveCount = 0;
  /** Attempts that have a worker and whose handlers have not been called, in order. */
  private readonly assigned = new List<Attempt>();
  private isBeginScheduled = false;

  constructor(owner: SupervisorOwner) {
    this.owner = owner;
  }

  get allWorkers(): Worker[] {
    return [...this.workers];
  }

  get liveWorkers(): Worker[] {
    return this.allWorkers.filter((worker) => worker.isAlive);
  }

  /** Gives a job to an idle or a new worker. The handler is never called inside the call that submitted it. */
  assign(job: PoolJob): Worker {
    const worker = this.idle.pop() ?? this.startWorker();
    this.assigned.push(worker.assign(job));
    if (!this.isBeginScheduled) {
      this.isBeginScheduled = true;
      if (deferredBegins) deferredBegins.push(this.beginAssigned);
      else nextMicrotask(this.beginAssigned);
    }
    return worker;
  }

  /** Dispatches, and calls the handlers at once. Never call it from a function that a user calls. */
  dispatchAndBegin(): void {
    const wasScheduled = this.isBeginScheduled;
    this.isBeginScheduled = true;
    this.owner.dispatch();
    if (!wasScheduled) this.beginAssigned();
  }

  /** Whether a worker whose handler has just returned may call the next one at once. */
  canContinue(worker: Worker): boolean {
    if (this.isBeginScheduled || worker.isDown) return false;
    return this.liveCount <= this.owner.slots.size && !shouldYield();
  }

  /** Gives such a worker its next job, and calls the handler. */
  continueWith(worker: Worker, job: LazyJob): void {
    // If the handler returns at once, the job after it goes through `assigned`, so the stack does not grow.
    this.isBeginScheduled = true;
    worker.beginLazy(job);
    this.beginAssigned();
  }

  /** Restarts a job whose attempt failed, or fails it if its restart policy says to give up. */
  restartOrFail(job: PoolJob, error: unknown): void {
    const policy = job.submission?.options;
    if (!policy) return;
    if (error instanceof RetryAfterError && error.hold) this.owner.hold(error, job.key);
    const { label, attemptsMade: attempt, postponements } = job;
    const onBackoffError = (thrown: unknown) => job.report(`The backoff of ${label} threw`, thrown);
    const crash = { label, reason: error, attempt, postponements, onBackoffError };
    const decision = detached(() => decideRestart(policy, crash));
    if ("error" in decision) return void job.fail(decision.error);
    // A backoff function is user code, and may have ended the job.
    if (job.isDown) return;
    const { delay, isPostponed } = decision;
    if (isPostponed) {
      job.attemptsMade--;
      job.postponements++;
    }
    this.owner.requeue(job, delay);
    if (job.hasListeners)
      job.emit({ type: "retrying", attempt, error, delay, ...(isPostponed && { isPostponed }) });
  }

  /**
   * Replaces a worker, and then lets it `exit`. In the other order, an actor that is linked to the worker
   * could submit a job as it exits, and that job could be given to the dead worker.
   */
  replaceWorker(worker: Worker, reason: unknown, exit: () => void): void {
    this.liveCount--;
    this.restarts++;
    if (!worker.attempt) this.workers.delete(worker);
    this.idle = this.idle.filter((other) => other !== worker);
    if (this.liveCount < this.owner.slots.size) this.idle.push(this.startWorker());
    exit();
    publishRestart(this.owner.reporter.pool, "worker", reason);
  }

  /** Takes back a worker whose handler has returned or been abandoned. */
  markIdle(worker: Worker): void {
    if (worker.isDown) this.workers.delete(worker);
    else if (this.liveCount > this.owner.slots.size) this.retire(worker, "normal");
    else this.idle.push(worker);
  }

  /** Retires idle workers until no more than `size` workers are left. */
  shrink(size: number, reason: unknown): void {
    while (this.liveCount > size && this.idle.length > 0) {
      this.retire(this.idle.pop() as Worker, reason);
    }
  }

  /** Turns the lazy jobs of one fan-out into real ones. */
  materializeJobs(observer: SubmissionObserver): void {
    for (const worker of this.workers) if (worker.observer === observer) void worker.job;
  }

  /** Stops waiting for the aborted handlers that are still running. */
  abandonHandlers(): void {
    for (const { attempt } of this.allWorkers) attempt?.abandon();
  }

  private startWorker(): Worker {
    const worker = new Worker(this.owner);
    this.workers.add(worker);
    this.liveCount++;
    return worker;
  }

  private retire(worker: Worker, reason: unknown): void {
    this.workers.delete(worker);
    this.liveCount--;
    worker.retire(reason);
  }

  private readonly beginAssigned = (): void => {
    while (this.assigned.size > 0) {
      if (shouldYield()) return resumeLater(this.beginAssigned);
      const attempt = this.assigned.shift() as Attempt;
      if (!attempt.hasEnded) (attempt.host as Worker).begin();
    }
    this.isBeginScheduled = false;
  };
}
