import { type CleanupTracker, NamedProcess } from "../actor/index.js";
import { copyScope } from "../base/index.js";
import {
  Attempt,
  AttemptContext,
  type AttemptHost,
  NO_INPUT,
  type ProxiedWorker,
  type SlotReleaseCause,
} from "../job/index.js";
import type { PoolWorker } from "./api.js";
import type { PoolSlotHolder, PoolSlots } from "./limits/pool-slots.js";
import type { RateWindow } from "./limits/rate-window.js";
import type { PoolJob } from "./pool-job.js";
import type { PoolReporter } from "./reporter.js";
import type { SubmissionObserver } from "./submission.js";

/** What a worker needs of its pool. The scheduler provides it. */
export interface WorkerOwner {
  readonly reporter: PoolReporter;
  readonly supervisor: { replaceWorker(worker: Worker, reason: unknown, exit: () => void): void };
  readonly slots: PoolSlots;
  readonly rate: RateWindow | undefined;
  readonly abandonAfter: number;
  readonly cleanup: CleanupTracker;
  dispatch(): void;
  workerReleased(worker: Worker, job: PoolJob, cause: SlotReleaseCause): void;
}

/** An abandoned handler can still throw after its worker has moved on to other jobs. */
const jobsOfFailedAttempts = new WeakMap<Attempt, PoolJob>();

/** A long-lived process that runs one attempt at a time, and reports it to the job's proxy. */
export class Worker
  extends NamedProcess
  implements PoolWorker, AttemptHost, ProxiedWorker, PoolSlotHolder
{
  protected readonly kind = "Worker";
  readonly slots: PoolSlots;
  private readonly owner: WorkerOwner;
  job: PoolJob | undefined = undefined;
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

  /** Takes a job and attaches to its proxy. The handler is not called until `begin`. */
  assign(job: PoolJob): Attempt {
    this.job = job;
    const { submission } = job;
    this.attempt = new Attempt(this, ++job.attemptsMade, submission?.maker, submission?.cleanup);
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
    this.owner.rate?.settle(true);
    this.observer = submission.observer;
    this.observer?.attemptStarted?.(job);
    if (job.hasListeners && !attempt.hasEnded) {
      job.emit({ type: "started", attempt: attempt.number });
    }
    // Attempts that share a submission each get a copy of its context, which a handler can change.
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
    const job = this.job as PoolJob;
    this.slots.unblock(this);
    if (failed) jobsOfFailedAttempts.set(this.attempt as Attempt, job);
    if (job.isDown) return;
    if (failed) job.proxy.attemptFailed(result);
    else job.proxy.attemptFinished(result);
  }

  attemptReleased(cause: SlotReleaseCause): void {
    const job = this.job as PoolJob;
    const { observer, attempt, owner } = this;
    // The report comes first, because telling the observer may complete a stop.
    if (cause === "abandoned") owner.reporter.reportAbandoned(job, attempt?.failure?.reason);
    this.job = this.attempt = this.observer = undefined;
    if (!this.hasBegun) owner.rate?.settle(false);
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
