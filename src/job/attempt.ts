import { Caller, type CleanupTracker, type FailedJob, runAs } from "../actor/index.js";
import {
  detached,
  type EffectOf,
  formatDuration,
  hasCode,
  isCancellation,
  isEffect,
  isThenable,
  JobwardenError,
  NativePromise,
  refuseEffect3,
  runEffect,
  startTimer,
  type Undo,
} from "../base/index.js";
import type { Remote } from "./context/remote.js";

/** The input of a job that has none: its handler gets the context alone. */
export const NO_INPUT = Symbol("no input");

/** Why an attempt's slot became free: its handler returned, was given up on, or was never called. */
export type SlotReleaseCause = "returned" | "abandoned" | "unstarted";

/** Whoever runs an attempt: a pool's worker or the queue's. */
export interface AttemptHost {
  /** How long an aborted handler may run on before it is given up on. */
  readonly abandonAfter: number;
  /** How long the steps of a handler that has thrown may run on. Default: `abandonAfter`. */
  readonly abandonStepsAfter?: number;
  /**
   * Counts this host's aborted handlers that have not returned, if a supervisor may have to wait
   * for them.
   */
  readonly cleanup?: CleanupTracker;
  /** The attempt's outcome is decided. Called once, and before `attemptReleased`. */
  attemptEnded(failed: boolean, result: unknown): void;
  /** The attempt's slot is free. Called once. */
  attemptReleased(cause: SlotReleaseCause): void;
  /** After an abort, the handler threw an error of its own, such as that of a failed rollback. */
  attemptThrewLate(error: unknown, attempt: Attempt): void;
  /** The attempt has begun to wait for other jobs, so its slot can be lent. */
  attemptWaits(): void;
  /**
   * The wait is over. Call `resume` when the attempt has a slot again, or at once if that is
   * `urgent`.
   */
  attemptResumes(resume: () => void, urgent: boolean): void;
}

/**
 * One try at a job, from the call of its handler to the return. An abort decides the outcome at
 * once, but a function cannot be killed, so the attempt's end and its release are two events.
 */
export class Attempt extends Caller {
  readonly host: AttemptHost;
  readonly number: number;
  /** The tracker of the job's owner. The owner of a shared job changes when callers leave. */
  cleanup: CleanupTracker | undefined;
  /** Set by a handler that has passed the work to a thread or process. */
  remote: Remote | undefined = undefined;
  private ancestor: Attempt | undefined;
  private phase: "new" | "running" | "awaitingSteps" | "released" = "new";
  private controller: AbortController | undefined = undefined;
  private stopTimer: Undo | undefined = undefined;
  private waits = 0;
  private steps = 0;
  /** Set after an abort: the trackers that count its handler as still running. */
  private cleanupEntries: Array<{ cleanup: CleanupTracker; undo: Undo }> | undefined = undefined;

  constructor(host: AttemptHost, number: number, maker?: Attempt, cleanup?: CleanupTracker) {
    super();
    this.cleanup = cleanup;
    this.host = host;
    this.number = number;
    this.ancestor = maker;
  }

  /** The nearest running attempt that this one descends from. */
  get maker(): Attempt | undefined {
    this.skipEndedAncestors();
    return this.ancestor;
  }

  get signal(): AbortSignal {
    if (!this.controller) {
      this.controller = new AbortController();
      if (this.failure) this.controller.abort(this.failure.reason);
    }
    return this.controller.signal;
  }

  /** Calls the handler, with this attempt as the caller of whatever it submits. */
  run<Ctx>(
    handler: (input: unknown, ctx: Ctx) => unknown,
    input: unknown,
    ctx: Ctx,
    timeout: number,
  ): void {
    if (this.phase !== "new") return;
    this.phase = "running";
    if (timeout !== Number.POSITIVE_INFINITY) this.startTimeout(timeout);
    let result: unknown;
    let promise: Promise<unknown> | undefined;
    let runsEffect = false;
    try {
      result =
        input === NO_INPUT
          ? runAs(this, handler as (ctx: Ctx) => unknown, ctx)
          : runAs(this, handler, input, ctx);
      if (result instanceof NativePromise) promise = result;
      else if (isEffect(result)) {
        runsEffect = true;
        promise = runAs(this, runEffect, result, this.signal);
      } else if (isThenable(result)) promise = runAs(this, async () => result);
    } catch (error) {
      return this.handlerReturned(true, error);
    }
    if (!promise) return this.handlerReturned(false, result);
    const returned = promise.then(
      (value) => this.handlerResolved(value),
      (error) => this.handlerReturned(true, error),
    );
    if (!runsEffect) this.returned = returned;
  }

  /** Fails the attempt now and tells its handler to stop. */
  abort(reason: unknown): void {
    if (this.hasEnded) return;
    if (this.phase === "new") {
      this.settle(true, reason);
      this.release("unstarted");
      return;
    }
    this.stopTimer?.();
    this.stopTimer = startTimer(this.host.abandonAfter, () => this.abandon(), false);
    this.cleanupEntries = [this.cleanup, this.host.cleanup].flatMap((cleanup) =>
      cleanup ? { cleanup, undo: cleanup.add() } : [],
    );
    this.settle(true, reason);
  }

  /** Runs a step. A failed attempt is not released before its steps have ended, so that they get stored. */
  async runStep<T>(step: () => Promise<T>): Promise<T> {
    this.steps++;
    try {
      return await step();
    } finally {
      if (--this.steps === 0 && this.phase === "awaitingSteps") this.release("returned");
    }
  }

  /** Runs an Effect that the handler has returned to middleware, where `run` cannot see it. */
  async runInnerEffect(effect: EffectOf): Promise<unknown> {
    // `run` sets `returned` after this call has begun. What an Effect awaits cannot be traced to that promise.
    await undefined;
    this.returned = undefined;
    return runEffect(effect, this.signal);
  }

  /** Stops waiting for an aborted handler to return. */
  abandon(): void {
    if (!this.hasEnded) return;
    // A restart that is already waiting for this handler keeps waiting. A later restart need not
    // wait.
    for (const { cleanup, undo } of this.cleanupEntries ?? []) if (!cleanup.isExiting) undo();
    this.release("abandoned");
  }

  jobFailed(job: FailedJob, error: unknown, linked: boolean): void {
    if (!linked || this.hasEnded) return;
    job.failure.markSeen();
    this.abort(error);
  }

  override beginWait(): void {
    if (this.waits++ === 0 && !this.hasEnded) this.host.attemptWaits();
  }

  override endWait(resume: () => void, urgent: boolean): void {
    if (--this.waits > 0 || this.hasEnded) resume();
    else this.host.attemptResumes(resume, urgent);
  }

  private skipEndedAncestors(): void {
    while (this.ancestor?.hasEnded) this.ancestor = this.ancestor.ancestor;
  }

  private startTimeout(timeout: number): void {
    this.stopTimer = startTimer(timeout, () => {
      const message = `The job ran longer than its timeout of ${formatDuration(timeout)}`;
      this.abort(new JobwardenError("JOB_TIMEOUT", message));
    });
  }

  private handlerResolved(value: unknown): void {
    try {
      refuseEffect3(value);
    } catch (error) {
      return this.handlerReturned(true, error);
    }
    this.handlerReturned(false, value);
  }

  private handlerReturned(failed: boolean, result: unknown): void {
    if (!this.hasEnded) this.settle(failed, result);
    else if (failed && this.isLateError(result)) this.host.attemptThrewLate(result, this);
    this.markReturned();
    if (this.cleanupEntries) for (const { undo } of this.cleanupEntries) undo();
    if (this.steps > 0 && this.failure && this.phase === "running") this.awaitSteps();
    else this.release("returned");
  }

  private awaitSteps(): void {
    const { abandonAfter, abandonStepsAfter = abandonAfter } = this.host;
    this.phase = "awaitingSteps";
    // After an abort, the timer that abandons it has been started already.
    if (this.cleanupEntries) return;
    this.stopTimer?.();
    this.stopTimer = startTimer(abandonStepsAfter, () => this.abandon(), false);
  }

  /**
   * Whether an aborted handler's error is worth reporting. Its calls to jobwarden are cancelled or
   * refused, so those errors are expected.
   */
  private isLateError(error: unknown): boolean {
    if (isCancellation(error) || hasCode(error, "WORKER_LOST")) return false;
    return this.isRealError(error, this.failure?.reason);
  }

  private settle(failed: boolean, result: unknown): void {
    const controller = this.controller;
    // This keeps a job that resubmits itself from retaining the whole chain of its ancestors.
    this.skipEndedAncestors();
    this.end(failed ? { reason: result } : undefined);
    this.host.attemptEnded(failed, result);
    if (failed && controller) detached(() => controller.abort(result));
  }

  private release(cause: SlotReleaseCause): void {
    if (this.phase === "released") return;
    this.phase = "released";
    this.stopTimer?.();
    this.stopTimer = undefined;
    this.host.attemptReleased(cause);
  }
}
