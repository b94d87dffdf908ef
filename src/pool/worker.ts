import { type CleanupTracker, NamedProcess, publishRestart, type Ref } from "../actor/index.js";
import { copyScope, exited } from "../base/index.js";
import { Attempt, AttemptContext, type AttemptHost, type Job, NO_INPUT } from "../job/index.js";
import type { ProxiedWorker } from "../job/proxy.js";
import type { Seat, Slots } from "./limits/pool-slots.js";
import type { PoolJob } from "./pool-job.js";
import type { Scheduler } from "./scheduler.js";
import type { BatchObserver } from "./submission.js";

/** One of a pool's workers. If it exits, its attempt fails with `EXITED` and it is replaced. */
export interface PoolWorker extends Ref {
  /** The job that it is running. */
  readonly job: Job | undefined;
}

/** An abandoned handler can still throw, when its worker has moved on to other jobs. */
const jobsOfFailedAttempts = new WeakMap<Attempt, PoolJob>();

/** A long-lived actor that runs one attempt at a time. */
export class Worker extends NamedProcess implements PoolWorker, AttemptHost, ProxiedWorker, Seat {
  protected readonly kind = "Worker";
  readonly slots: Slots;
  private readonly scheduler: Scheduler;
  job: PoolJob | undefined = undefined;
  attempt: Attempt | undefined = undefined;
  blocked: Seat["blocked"] = undefined;
  lender: Seat | undefined = undefined;
  borrower: Seat | undefined = undefined;
  observer: BatchObserver | undefined = undefined;
  private hasBegun = false;

  constructor(scheduler: Scheduler) {
    super(undefined);
    this.scheduler = scheduler;
    this.slots = scheduler.slots;
  }

  get abandonAfter(): number {
    return this.scheduler.abandonAfter;
  }

  get cleanup(): CleanupTracker {
    return this.scheduler.cleanup;
  }

  /** Takes a job. Its handler is not called until `begin`. */
  assign(job: PoolJob): Attempt {
    this.job = job;
    const { submission } = job;
    this.attempt = new Attempt(this, ++job.attempts, submission?.maker, submission?.cleanup);
    this.hasBegun = false;
    job.proxy.attach(this);
    return this.attempt;
  }

  /** Calls the handler, in the async context of whoever submitted the job. */
  begin(): void {
    const { job, attempt } = this;
    const submission = job?.submission;
    if (!job || !attempt || !submission) return;
    this.hasBegun = true;
    this.scheduler.rate?.settle(true);
    this.observer = submission.observer;
    this.observer?.attemptStarted?.(job);
    if (job.hasListeners && !attempt.hasEnded)
      job.emit({ type: "started", attempt: attempt.number });
    const isShared = submission.hasInput || submission.options.attempts > 1;
    (isShared ? copyScope(submission) : submission).runInAsyncScope(
      attempt.run,
      attempt,
      submission.handler,
      submission.hasInput ? job.payload : NO_INPUT,
      new AttemptContext(attempt, job).expose(),
      submission.options.timeout,
    );
  }

  abort(reason: unknown): void {
    this.attempt?.abort(reason);
  }

  exit(reason: unknown = "normal"): void {
    if (this.isDown) return;
    const { attempt } = this;
    // Its links may submit jobs as they exit, and those must not find it among the idle.
    this.scheduler.crew.replace(this);
    this.terminate(reason);
    attempt?.abort(exited(this.label, reason));
    publishRestart(this.scheduler.pool, "worker", reason);
  }

  kill(): void {
    this.exit("killed");
  }

  /** Exits without a successor. */
  retire(reason: unknown): void {
    this.terminate(reason);
  }

  attemptEnded(failed: boolean, result: unknown): void {
    this.slots.unblock(this);
    if (failed) jobsOfFailedAttempts.set(this.attempt as Attempt, this.job as PoolJob);
    if (this.job?.isDown === false) this.job.proxy.forward(failed, result);
  }

  attemptReleased(how: "returned" | "abandoned" | "unstarted"): void {
    const job = this.job as PoolJob;
    const { observer, attempt } = this;
    // Before the observer hears of it, since that may end a stop.
    if (how === "abandoned") this.scheduler.abandoned(job, attempt?.failure?.reason);
    this.job = this.attempt = this.observer = undefined;
    if (!this.hasBegun) this.scheduler.rate?.settle(false);
    observer?.attemptReleased?.();
    this.scheduler.released(this, job, how);
  }

  attemptThrewLate(error: unknown, attempt: Attempt): void {
    const job = jobsOfFailedAttempts.get(attempt) as PoolJob;
    job.report(`${job.label} threw after it was aborted`, error);
  }

  attemptWaits(): void {
    this.slots.block(this);
    this.scheduler.dispatch();
  }

  attemptResumes(resume: () => void, urgent: boolean): void {
    this.slots.resumeWhenRoom(this, resume);
    if (urgent) this.slots.unblock(this);
    else this.slots.resumeDue();
  }
}
