import {
  errorMessage,
  JobwardenError,
  type ListHandle,
  onAbort,
  type Undo,
} from "../../base/index.js";
import type { Caller, CallerFailure, Dependent } from "./caller.js";

/** A job, a fan-out or other work that belongs to a caller. */
export interface OwnedWork {
  cancel(reason: unknown): unknown;
  /** Reports that the work was cancelled before it started. If absent, that is not reported. */
  report?(what: string, error: unknown): void;
}

function lateWorkError(cause: unknown): JobwardenError {
  const message =
    `The job or actor in whose async context it was submitted had already failed (${errorMessage(cause)}). ` +
    "To run cleanup or a shared connection's listener regardless, submit it with perform, or with " +
    "asyncPerform, asyncPerformMany or push and link: false. Better, open the connection outside any job";
  return new JobwardenError("CANCELLED", message, { cause });
}

/**
 * Cancels work when its caller fails or its signal aborts. Jobs, fan-outs, pipeline runs and
 * isolate calls all use this.
 */
export class CallerLink<Work extends OwnedWork = OwnedWork> implements Dependent {
  protected readonly work: Work;
  private dependentHandle: ListHandle | undefined = undefined;
  private stopListening: Undo | undefined = undefined;

  constructor(work: Work) {
    this.work = work;
  }

  /** Follows the caller and the signal. If either has already given up, the work is cancelled now. */
  connect(caller: Caller | undefined, signal: AbortSignal | undefined): void {
    const work = this.work;
    const failure = caller?.failure;
    if (signal?.aborted) work.cancel(signal.reason);
    else if (failure) {
      work.cancel(failure.reason);
      if (work.report && caller.shouldReportLateWork()) {
        work.report("Work was cancelled before it started", lateWorkError(failure.reason));
      }
    } else {
      if (caller) this.follow(caller);
      if (signal) this.stopListening = onAbort(signal, (reason) => work.cancel(reason));
    }
  }

  callerEnded(failure: CallerFailure | undefined): void {
    if (failure) this.work.cancel(failure.reason);
  }

  /** Stops following the caller and the signal. Call it when the work has ended. */
  disconnect(): void {
    this.dependentHandle?.remove();
    this.stopListening?.();
  }

  protected follow(caller: Caller): void {
    this.dependentHandle = caller.addDependent(this);
  }
}
