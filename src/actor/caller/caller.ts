import { isCausedByAbort, List, type ListHandle, now, trampoline } from "../../base/index.js";
import type { CleanupTracker } from "../cleanup-tracker.js";
import type { Failure } from "../failure.js";
import type { Process } from "../process.js";
import { callerBegan, callerReturned, OWNERSHIP_AFTER_FAILURE } from "./caller-storage.js";

/** Work that needs to know when its caller ends. */
export interface Dependent {
  /** `failure` says why it ended abnormally, and is absent when it ended well. */
  callerEnded(failure: CallerFailure | undefined): void;
}

/** The abnormal end of a caller. */
export interface CallerFailure {
  readonly reason: unknown;
}

/** A job that failed, as its caller sees it. */
export interface FailedJob extends Process {
  /** Whether anyone has ever waited for it. */
  readonly wasAwaited: boolean;
  readonly failure: Failure;
}

/** State that is kept only after a failure. */
interface AfterFailure {
  returnedAt?: number;
  hasReportedLateWork?: boolean;
  /** Errors that were given to its waits and are reported elsewhere. */
  reportedErrors?: unknown[];
}

/** Whoever submits a job: an actor, or one attempt of a job. */
export abstract class Caller {
  /**
   * The cleanup tracker of the actor that this caller is or descends from, if any. Aborted handlers
   * are counted there.
   */
  abstract readonly cleanup: CleanupTracker | undefined;
  /**
   * Settles when the caller's body or handler returns. Attach nothing else to it: see
   * wait/await-chain.ts.
   */
  returned: Promise<unknown> | undefined = undefined;
  private dependents: List<Dependent> | undefined = undefined;
  private code: "new" | "running" | "returned" = "new";
  private isOver = false;
  private endedWith: (CallerFailure & AfterFailure) | undefined = undefined;

  get hasEnded(): boolean {
    return this.isOver;
  }

  /** Set once it has ended abnormally. */
  get failure(): CallerFailure | undefined {
    return this.endedWith;
  }

  /** Whether code in its async context still counts as its own. */
  get ownsItsContext(): boolean {
    if (!this.isOver) return true;
    const failure = this.endedWith;
    return (
      failure !== undefined &&
      now() - (failure.returnedAt ?? Number.POSITIVE_INFINITY) < OWNERSHIP_AFTER_FAILURE
    );
  }

  /** Whether its waits keep the process open. Those of an aborted attempt or a dead actor do not. */
  get isAlive(): boolean {
    return this.failure === undefined;
  }

  /** Whether its failure also rejects what it is waiting for. */
  get interruptsWaits(): boolean {
    return false;
  }

  /** Tells `dependent` when this caller ends, unless the handle has been removed by then. */
  addDependent(dependent: Dependent): ListHandle {
    this.dependents ??= new List();
    return this.dependents.push(dependent);
  }

  /** One of its jobs has failed. `linked` is the job's `link: true`. */
  abstract jobFailed(job: FailedJob, error: unknown, linked: boolean): void;

  /** Called when this caller begins to wait for a job. */
  beginWait(): void {}

  /**
   * Called when that wait is over. `resume` continues the caller's code, and must be called at once
   * if `urgent`.
   */
  endWait(resume: () => void, _urgent: boolean): void {
    resume();
  }

  /**
   * Whether to report work that was submitted after this caller failed. True only once, to avoid a
   * flood.
   */
  shouldReportLateWork(): boolean {
    const failure = this.endedWith;
    if (!failure || failure.hasReportedLateWork) return false;
    failure.hasReportedLateWork = true;
    return true;
  }

  /**
   * Notes that a wait of this failed caller rejects with an error that is reported elsewhere. If
   * the caller's code rethrows it, it is not reported again.
   */
  expectError(error: unknown): void {
    if (!this.endedWith) return;
    this.endedWith.reportedErrors ??= [];
    this.endedWith.reportedErrors.push(error);
  }

  /** Whether an error that its code threw after being ended with `reason` is worth a report of its own. */
  isRealError(error: unknown, reason: unknown): boolean {
    return !isCausedByAbort(error, [reason, ...(this.endedWith?.reportedErrors ?? [])]);
  }

  protected listDependents(): Dependent[] {
    return this.dependents?.toArray() ?? [];
  }

  /** Called whenever code is run as this caller. Only the first call counts. */
  markRunning(): void {
    if (this.code !== "new") return;
    this.code = "running";
    callerBegan();
  }

  /** Call it when the body or handler has returned, after `end`. */
  protected markReturned(): void {
    // A promise retains the async context that it was made in, and so the caller before this one.
    this.returned = undefined;
    if (this.endedWith) this.endedWith.returnedAt = now();
    if (this.code === "running") callerReturned(this.endedWith?.returnedAt);
    this.code = "returned";
  }

  protected end(failure: CallerFailure | undefined): void {
    this.isOver = true;
    this.endedWith = failure;
    const dependents = this.dependents;
    if (!dependents?.size) return;
    trampoline(() => {
      while (dependents.size > 0) dependents.shift()?.callerEnded(failure);
    });
  }
}
