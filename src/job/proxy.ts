import { type Caller, type CallerFailure, CallerLink } from "../actor/index.js";
import type { Attempt, JobActor } from "./index.js";

/** A job that can be told how an attempt at it went. */
export interface ProxiedJob extends JobActor {
  attemptFailed(error: unknown): void;
}

/** Whoever has taken a job. */
export interface ProxiedWorker {
  readonly attempt: Attempt | undefined;
  abort(reason: unknown): void;
}

/**
 * Stands between a caller and a worker that is not known yet. The caller links to the proxy when it
 * submits, a worker attaches for each attempt, and results, exits and downs cross in both directions.
 */
export class JobProxy extends CallerLink<ProxiedJob> {
  /** The caller that submitted the job, while it is alive. Only that one hears of the job's failure. */
  private submitter: Caller | undefined = undefined;
  private isStrict = false;
  private worker: ProxiedWorker | undefined = undefined;

  /** Ties the job to its caller and its signal. If either has already given up, it is cancelled. */
  linkTo(
    caller: Caller | undefined,
    link: boolean | undefined,
    signal: AbortSignal | undefined,
  ): void {
    if (this.work.isDown) return;
    this.submitter = link === false ? undefined : caller;
    this.isStrict = link === true;
    this.connect(this.submitter, signal);
  }

  /** Caller to job: a crash takes the job along, unless someone else waits for it and so inherits it. */
  override callerEnded(failure: CallerFailure | undefined): void {
    this.submitter = undefined;
    const heir = failure && this.work.liveWatcher;
    if (!heir) super.callerEnded(failure);
    else if (heir.caller?.hasEnded === false) this.follow(heir.caller);
  }

  /** The attempt in progress. */
  get attempt(): Attempt | undefined {
    return this.worker?.attempt;
  }

  attach(worker: ProxiedWorker): void {
    this.worker = worker;
  }

  /** Worker to job: the attempt's value, its error, or the worker's own exit. */
  forward(failed: boolean, result: unknown): void {
    this.worker = undefined;
    if (failed) this.work.attemptFailed(result);
    else this.work.finish(result);
  }

  /** Job to worker: ends the attempt in progress. Returns false if no worker is attached. */
  abortAttempt(reason: unknown): boolean {
    const worker = this.worker;
    worker?.abort(reason);
    return worker !== undefined;
  }

  /** Job to both: a worker still on it is stopped, and the caller learns of a failure. */
  jobEnded(): void {
    const { work: job, submitter } = this;
    this.submitter = undefined;
    this.disconnect();
    this.worker?.abort(job.isFinished ? undefined : job.error);
    if (job.state === "failed") submitter?.jobFailed(job, job.result, this.isStrict);
  }
}
