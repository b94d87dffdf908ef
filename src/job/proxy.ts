import { type Caller, type CallerFailure, CallerLink } from "../actor/index.js";
import { exited } from "../base/index.js";
import type { Attempt } from "./attempt.js";
import type { JobActor } from "./job-actor.js";

/** A job whose attempts are run by workers. */
export interface ProxiedJob extends JobActor {
  /** Restarts the job or fails it. */
  attemptFailed(error: unknown): void;
}

/** The worker that has taken a job. */
export interface ProxiedWorker {
  readonly label: string;
  readonly attempt: Attempt | undefined;
}

/**
 * Stands between a caller and a worker. When a job is submitted nobody knows which worker will take it,
 * so the caller links to the proxy, and a worker attaches to the proxy for each attempt. Results
 * and exits cross it in both directions:
 *
 * | From   | To     | What                          | Method                             |
 * | ------ | ------ | ----------------------------- | ---------------------------------- |
 * | worker | job    | the handler's result or error | `attemptFinished`, `attemptFailed` |
 * | worker | job    | the worker is down            | `workerDown`                       |
 * | caller | job    | the caller has exited         | `callerEnded`                      |
 * | job    | worker | an exit signal                | `abortAttempt`                     |
 * | job    | both   | the job is down               | `jobEnded`                         |
 */
export class JobProxy extends CallerLink<ProxiedJob> {
  /** The caller that submitted the job, while it is alive. Only it is told of the job's failure. */
  private submitter: Caller | undefined = undefined;
  /** The job's `link: true`: its failure exits the submitter at once. */
  private isLinked = false;
  private worker: ProxiedWorker | undefined = undefined;

  /** The attempt in progress. */
  get attempt(): Attempt | undefined {
    return this.worker?.attempt;
  }

  /** Ties the job to its caller and its signal. If either has already given up, it is cancelled. */
  linkTo(
    caller: Caller | undefined,
    link: boolean | undefined,
    signal: AbortSignal | undefined,
  ): void {
    if (this.work.isDown) return;
    this.submitter = link === false ? undefined : caller;
    this.isLinked = link === true;
    this.connect(this.submitter, signal);
  }

  attach(worker: ProxiedWorker): void {
    this.worker = worker;
  }

  /** The worker has given the job back without running it. */
  detach(): void {
    this.worker = undefined;
  }

  attemptFinished(value: unknown): void {
    this.worker = undefined;
    this.work.finish(value);
  }

  attemptFailed(error: unknown): void {
    this.worker = undefined;
    this.work.attemptFailed(error);
  }

  /** A worker that exits during an attempt fails that attempt with `EXITED`. */
  workerDown(worker: ProxiedWorker, reason: unknown): void {
    if (worker === this.worker) this.abortAttempt(exited(worker.label, reason));
  }

  /** A caller's crash cancels the job, unless someone else awaits it. That one becomes its caller. */
  override callerEnded(failure: CallerFailure | undefined): void {
    this.submitter = undefined;
    const watcher = failure && this.work.liveWatcher;
    if (!watcher) super.callerEnded(failure);
    else if (watcher.caller?.hasEnded === false) this.follow(watcher.caller);
  }

  /** Fails the attempt in progress and aborts its signal. Returns false if no worker is attached. */
  abortAttempt(reason: unknown): boolean {
    const { worker } = this;
    worker?.attempt?.abort(reason);
    return worker !== undefined;
  }

  /** Stops a worker that is still running the job, and tells the submitter if the job failed. */
  jobEnded(): void {
    const { work: job, submitter } = this;
    this.submitter = undefined;
    this.disconnect();
    if (this.worker) this.abortAttempt(job.isFinished ? undefined : job.error);
    if (job.state === "failed") submitter?.jobFailed(job, job.result, this.isLinked);
  }
}
