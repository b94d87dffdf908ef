import { type CleanupTracker, NamedProcess } from "../actor/index.js";
import { runInScope } from "../base/index.js";
import {
  Attempt,
  AttemptContext,
  type AttemptHost,
  NO_INPUT,
  type ProxiedWorker,
  type SlotReleaseCause,
} from "../job/index.js";
import type { PoolWorker } from "./api.js";
import type { LazyJob } from "./lazy-job.js";
import type { PoolSlotHolder, PoolSlots } from "./limits/pool-slots.js";
import type { Throttle } from "./limits/throttle.js";
import type { PoolJob } from "./pool-job.js";
import type { PoolReporter } from "./reporter.js";
import type { Submission, SubmissionObserver } from "./submission.js";

/** What a worker needs of its pool. The scheduler provides it. */
export interface WorkerOwner {
  readonly reporter: PoolReporter;
  readonly supervisor: { replaceWorker(worker: Worker, reason: unknown, exit: () => void): void };
  readonly slots: PoolSlots;
  readonly throttle: Throttle | undefined;
  readonly abandonAfter: number;
  readonly cleanup: CleanupTracker;
  dispatch(): void;
  lazyJobFinished(): void;
  /** Puts back a job whose handler was never called, as if it had not been given a worker. */
  unassign(job: PoolJob): void;
  /** `job` is undefined after a lazy job. */
  workerReleased(worker: Worker, job: PoolJob | undefined, cause: SlotReleaseCause): void;
}

/** An abandoned handler can still throw after its worker has moved on to other jobs. */
const jobsOfFailedAttempts = new WeakMap<Attempt, PoolJob>();

/** Ends an attempt whose job was put on hold between getting its worker and the call of its handler. */
const ON_HOLD = Symbol("on hold");

/** Calls a job's handler, in the async context of whoever submitted the job. */
function callHandler(attempt: Attempt, submission: Submission, job: PoolJob | LazyJob): void {
  const { hasInput, options, scope } = submission;
  runInScope(
    scope,
    attempt.run,
    attempt,
    submission.handler,
    hasInput ? job.payload : NO_INPUT,
    new AttemptContext(attempt, job, options.attempts).expose(),
    options.timeout,
  );
}

/** A long-lived process that runs one attempt at a time, and reports it to the job's proxy. */
export class Worker
  extends NamedProcess
  implements PoolWorker, AttemptHost, ProxiedWorker, PoolSlotHolder
{
  protected readonly kind = "Worker";
  readonly slots: PoolSlots;
  private readonly owner: WorkerOwner;
  private realJob: PoolJob | undefined = undefined;
  private lazyJob: LazyJob | undefined = undefined;
  attempt: Attempt | undefined = undefined;
  lender: PoolSlotHolder | undefined = undefined;
  borrower: PoolSlotHolder | undefined = undefined;
  /** The observer of its job's batch. It is kept here because the job drops it when it ends. */
  observer: SubmissionObserver | undefined = undefined;
  private hasBegun = false;

  constructor(owner: WorkerOwner) {
    super(undefined);
    this.owner = owner;
    this.slots = owner.slots;
  }

  get abandonAfter(): number {
    return this.owner.abandonAfter;
  }

  get cleanup(): CleanupTracker {
    return this.owner.cleanup;
  }

  /** The job that it is running. Reading this turns a lazy job into a real one. */
  get job(): PoolJob | undefined {
    return this.lazyJob?.job ?? this.realJob;
  }

  /** Takes a job and attaches to its proxy. The handler is not called until `begin`. */
  assign(job: PoolJob): Attempt {
    this.attempt = new Attempt(this, job.attemptsMade + 1, job.maker, job.cleanup);
    this.hasBegun = false;
    this.attach(job);
    return this.attempt;
  }

  attach(job: PoolJob): void {
    this.lazyJob = undefined;
    this.realJob = job;
    job.state = "running";
    job.attemptsMade++;
    job.proxy.attach(this);
  }

  /** Calls the handler of the job that it was assigned. */
  begin(): void {
    const { realJob: job, attempt } = this;
    const submission = job?.submission;
    if (!job || !attempt || !submission) return;
    const { throttle } = this.owner;
    if (throttle?.isHeld(job.key)) return attempt.abort(ON_HOLD);
    this.hasBegun = true;
    throttle?.settle(job.key, true);
    this.observer = submission.observer;
    this.observer?.attemptStarted?.(job);
    if (job.hasListeners && !attempt.hasEnded) {
      job.emit({ type: "started", attempt: attempt.number });
    }
    callHandler(attempt, submission, job);
  }

  /** Takes a lazy job and calls its handler at once. */
  beginLazy(job: LazyJob): void {
    const { submission } = job;
    this.attempt = new Attempt(this, 1, undefined, submission.cleanup);
    this.lazyJob = job;
    this.observer = submission.observer;
    job.worker = this;
    callHandler(this.attempt, submission, job);
  }

  exit(reason: unknown = "normal"): void {
    if (this.isDown) return;
    const { job } = this;
    this.owner.supervisor.replaceWorker(this, reason, () => {
      this.terminate(reason);
      if (job?.isDown === false) job.proxy.workerDown(this, reason);
    });
  }

  kill(): void {
    this.exit("killed");
  }

  /** Exits without being replaced. */
  retire(reason: unknown): void {
    this.terminate(reason);
  }

  attemptEnded(failed: boolean, result: unknown): void {
    const { lazyJob, owner } = this;
    this.slots.unblock(this);
    if (lazyJob && !failed && !owner.reporter.events.hasListeners) {
      this.lazyJob = lazyJob.worker = undefined;
      owner.lazyJobFinished();
      return lazyJob.finished(result);
    }
    const job = this.job as PoolJob;
    if (failed) jobsOfFailedAttempts.set(this.attempt as Attempt, job);
    if (job.isDown) return;
    if (result === ON_HOLD) {
      job.proxy.detach();
      owner.unassign(job);
    } else if (failed) job.proxy.attemptFailed(result);
    else job.proxy.attemptFinished(result);
  }

  attemptReleased(cause: SlotReleaseCause): void {
    const { realJob: job, observer, attempt, owner } = this;
    // The report comes first, because telling the observer may complete a stop.
    if (job && cause === "abandoned") owner.reporter.reportAbandoned(job, attempt?.failure?.reason);
    this.realJob = this.attempt = this.observer = undefined;
    if (!this.hasBegun) owner.throttle?.settle(job?.key, false);
    observer?.attemptReleased?.();
    owner.workerReleased(this, job, cause);
  }

  attemptThrewLate(error: unknown, attempt: Attempt): void {
    const job = jobsOfFailedAttempts.get(attempt) as PoolJob;
    job.report(`${job.label} threw after it was aborted`, error);
  }

  attemptWaits(): void {
    this.slots.block(this);
    this.owner.dispatch();
  }

  attemptResumes(resume: () => void, urgent: boolean): void {
    this.slots.resume(this, resume, urgent);
  }
}
