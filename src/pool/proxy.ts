import type { Caller, CallerFailure, Dependent } from "../actor/index.js";
import { onAbort, type Place, type Undo } from "../base/index.js";
import type { Attempt, JobActor } from "../job/index.js";

/** A job that can be told how an attempt at it went. */
export interface ProxiedJob extends JobActor {
  attemptFailed(error: unknown): void;
}

/** Whoever has taken a job. */
export interface ProxiedWorker {
  readonly attempt: Attempt | undefined;
  abort(reason: unknown): void;
}

/** A job's tie to its owner. Only the `caller` that submitted it hears of its failure. */
interface Link {
  readonly place: Place;
  readonly caller?: Caller;
  readonly isStrict?: boolean;
}

/**
 * Stands between a caller and a worker that is not known yet. The caller links to the proxy when it
 * submits, a worker attaches for each attempt, and results, exits and downs cross in both directions.
 */
export class JobProxy implements Dependent {
  private readonly job: ProxiedJob;
  private link: Link | undefined = undefined;
  private stopListening: Undo | undefined = undefined;
  private worker: ProxiedWorker | undefined = undefined;

  constructor(job: ProxiedJob) {
    this.job = job;
  }

  /** Ties the job to its caller and its signal. If either has already given up, it is cancelled. */
  connect(
    caller: Caller | undefined,
    link: boolean | undefined,
    signal: AbortSignal | undefined,
  ): void {
    const job = this.job;
    const linked = link === false ? undefined : caller;
    if (signal?.aborted) job.cancel(signal.reason);
    else if (linked?.failure) job.cancel(linked.failure.reason);
    if (job.isDown) return;
    if (linked) this.link = { caller: linked, place: linked.adopt(this), isStrict: link === true };
    if (signal) this.stopListening = onAbort(signal, (reason) => job.cancel(reason));
  }

  /** Caller to job: a crash takes the job along, unless someone else waits for it and so inherits it. */
  callerEnded(failure: CallerFailure | undefined): void {
    this.link = undefined;
    if (!failure) return;
    const heir = this.job.livingWatcher;
    if (!heir) this.job.cancel(failure.reason);
    else if (heir.caller?.hasEnded === false) this.link = { place: heir.caller.adopt(this) };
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
    if (failed) this.job.attemptFailed(result);
    else this.job.finish(result);
  }

  /** Job to worker: ends the attempt in progress. Returns false if no worker is attached. */
  abortAttempt(reason: unknown): boolean {
    const worker = this.worker;
    worker?.abort(reason);
    return worker !== undefined;
  }

  /** Job to both: a worker still on it is stopped, and the caller learns of a failure. */
  jobEnded(): void {
    const job = this.job;
    const link = this.link;
    this.link = undefined;
    link?.place.leave();
    this.stopListening?.();
    this.worker?.abort(job.isFinished ? undefined : job.error);
    if (job.state === "failed") link?.caller?.jobFailed(job, job.result, link.isStrict === true);
  }
}
