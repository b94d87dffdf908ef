import {
  abortSignal,
  type Duration,
  duration,
  formatDuration,
  hasCode,
  holdProcess,
  ignore,
  JobwardenError,
  type ListHandle,
  NativePromise,
  onAbort,
  readOptions,
  releaseProcess,
  startTimer,
  type Undo,
} from "../../base/index.js";
import type { CallerFailure, Dependent } from "../caller/caller.js";
import { currentCaller } from "../caller/current-caller.js";
import { findAwaitChain, watchPromise } from "./await-chain.js";
import { type Blocker, type CheckedWait, checkWait } from "./deadlock.js";

/** When to give up on a wait. Giving up leaves the thing waited for as it is. */
export interface WaitOptions {
  /** Rejects with `AWAIT_TIMEOUT` after this long. Default: no limit. */
  timeout?: Duration | undefined;
  /** Rejects with the signal's reason when it aborts. */
  signal?: AbortSignal | undefined;
}

/** The checks for `WaitOptions`. */
export const waitChecks = { timeout: duration, signal: abortSignal };

/** How a wait behaves, which depends on what it is for. */
export interface WaitKind {
  /** It keeps the process open while its caller is alive. */
  readonly holdsProcess: boolean;
  /** A job that is in this wait lends its slot. */
  readonly lendsSlot: boolean;
  /** It rejects when the actor that awaits it crashes or is killed, which unwinds the body. */
  readonly isInterruptible: boolean;
}

/** The kinds of wait, by what is waited for. */
export const WAIT_FOR = {
  /** A job's end, a reply, room or idleness. */
  answer: { holdsProcess: true, lendsSlot: true, isInterruptible: true },
  /** An actor with an empty mailbox has no work pending. */
  message: { holdsProcess: false, lendsSlot: true, isInterruptible: true },
  /** A fan-out is cancelled with its caller, and answers once its handlers have returned. */
  results: { holdsProcess: true, lendsSlot: true, isInterruptible: false },
  /** A stop, or a change of a supervisor's children. Many of these are begun and never awaited. */
  service: { holdsProcess: true, lendsSlot: false, isInterruptible: false },
} satisfies Record<string, WaitKind>;

const NO_BLOCKERS: readonly Blocker[] = [];

/**
 * One wait in progress. Only its first `resolve` or `reject` counts. Every wait that jobwarden
 * offers uses this class, which applies the timeout and the signal, keeps the process open,
 * registers for deadlock checks, and tells the caller that it is waiting so that a job can lend its
 * slot.
 */
export class Wait<T> implements CheckedWait, Dependent {
  readonly where: string;
  readonly kind: WaitKind;
  readonly caller = currentCaller();
  onValue: ((value: T) => void) | undefined;
  private readonly onError: (error: unknown) => void;
  private findBlockers: (() => Iterable<Blocker>) | undefined = undefined;
  /** Set unless the wait ended inside `begin`. */
  private undo: Undo | undefined = undefined;
  private dependentHandle: ListHandle | undefined = undefined;
  private deadlockHandle: ListHandle | undefined = undefined;
  private isHolding = false;
  private isLending = false;
  /** Set it before `begin` if the caller keeps running meanwhile, and so must not lend its slot. */
  isPassive = false;

  constructor(
    where: string,
    kind: WaitKind,
    resolve: (value: T) => void,
    reject: (error: unknown) => void,
  ) {
    this.where = where;
    this.kind = kind;
    this.onValue = resolve;
    this.onError = reject;
  }

  get isPending(): boolean {
    return this.onValue !== undefined;
  }

  /**
   * Starts the wait. `watch` subscribes to whatever will end it, or ends it at once, and returns a
   * function that unsubscribes.
   */
  begin(options: unknown, watch: (wait: this) => Undo): void {
    const { caller, kind } = this;
    const limits = options === undefined ? undefined : readOptions(this.where, options, waitChecks);
    if (limits?.signal?.aborted) throw limits.signal.reason;
    const unwatch = watch(this);
    if (!this.onValue) return unwatch();
    this.undo = limits ? applyLimits(this, limits, unwatch) : unwatch;
    this.isHolding = kind.holdsProcess && caller?.isAlive !== false;
    if (this.isHolding) holdProcess();
    if (kind !== WAIT_FOR.message && (caller || kind === WAIT_FOR.service)) {
      this.deadlockHandle = checkWait(this);
    }
    if (!caller) return;
    if (!caller.hasEnded) this.dependentHandle = caller.addDependent(this);
    if (!this.isPassive) this.lendSlot();
  }

  protected lendSlot(): void {
    this.isLending = this.kind.lendsSlot;
    if (this.isLending) this.caller?.beginWait();
  }

  /**
   * For deadlock checks: sets how to find the running functions that must continue before this wait
   * can end.
   */
  dependsOn(findBlockers: () => Iterable<Blocker>): void {
    this.findBlockers = findBlockers;
  }

  blockers(): Iterable<Blocker> {
    return this.findBlockers?.() ?? NO_BLOCKERS;
  }

  /**
   * Whether the caller is really awaiting it, and has not merely started it or raced it. Always
   * true for an Effect, where this cannot be seen.
   */
  async isAwaited(): Promise<boolean> {
    const returned = this.caller?.returned;
    if (!this.onValue || !returned) return this.isPending;
    watchPromise(returned);
    return (await findAwaitChain(this.onValue)).leadsTo(returned);
  }

  resolve(value: T): void {
    if (this.onValue) this.end(this.onValue, value, false);
  }

  /** An `urgent` rejection reaches a job even while its slot is lent out. */
  reject(error: unknown, urgent = false): void {
    if (this.onValue) this.end(this.onError, error, urgent);
  }

  callerEnded(failure: CallerFailure | undefined): void {
    if (!failure) return;
    this.stopHoldingProcess();
    const { kind, caller } = this;
    if (!kind.isInterruptible || !caller?.interruptsWaits || !caller.returned) return;
    // A wait that the body does not await may be shared with others, or have no handler for an error.
    void this.isAwaited().then((isAwaited) => isAwaited && this.reject(failure.reason));
  }

  stopHoldingProcess(): void {
    if (this.isHolding) releaseProcess();
    this.isHolding = false;
  }

  /** Lets a subclass unsubscribe without allocating a closure for each wait. */
  protected unwatch(): void {}

  private end<Answer>(settle: (answer: Answer) => void, answer: Answer, urgent: boolean): void {
    this.onValue = undefined;
    if (!this.undo) return settle(answer);
    this.undo();
    this.unwatch();
    this.dependentHandle?.remove();
    this.deadlockHandle?.remove();
    this.stopHoldingProcess();
    if (this.caller && this.isLending) this.caller.endWait(() => settle(answer), urgent);
    else settle(answer);
  }
}

function applyLimits<T>(
  wait: Wait<T>,
  { timeout, signal }: { timeout?: number; signal?: AbortSignal },
  unwatch: Undo,
): Undo {
  const ms = timeout ?? Number.POSITIVE_INFINITY;
  const giveUp = () => {
    const message = `${wait.where}: gave up waiting after ${formatDuration(ms)}`;
    wait.reject(new JobwardenError("AWAIT_TIMEOUT", message), true);
  };
  // A wait that holds the process does so by itself, and only while its caller is alive.
  const stopTimer = startTimer(ms, giveUp, !wait.kind.holdsProcess);
  const stopListening = signal ? onAbort(signal, (reason) => wait.reject(reason, true)) : ignore;
  return () => {
    stopTimer();
    stopListening();
    unwatch();
  };
}

/** A `Wait` as a promise. */
export function waitFor<T>(
  where: string,
  options: WaitOptions | undefined,
  watch: (wait: Wait<T>) => Undo,
  kind: WaitKind = WAIT_FOR.answer,
): Promise<T> {
  return new NativePromise((resolve, reject) =>
    new Wait(where, kind, resolve, reject).begin(options, watch),
  );
}

/**
 * Waits for the stop or change that `start` begins. That work goes on even if the wait rejects with
 * `DEADLOCK`.
 */
export function waitForService(
  where: string,
  start: (wait: Wait<void>) => Promise<unknown>,
  findBlockers: () => Iterable<Blocker>,
): Promise<void> {
  const promise: Promise<void> = new NativePromise((resolve, reject) => {
    const rejectWait = (error: unknown) => {
      // With an Effect as its caller, a call that nobody awaits can be taken for a deadlock.
      if (hasCode(error, "DEADLOCK")) promise.catch(ignore);
      reject(error);
    };
    new Wait<void>(where, WAIT_FOR.service, resolve, rejectWait).begin(undefined, (wait) => {
      wait.dependsOn(findBlockers);
      start(wait).then(
        () => wait.resolve(),
        (error) => wait.reject(error),
      );
      return ignore;
    });
  });
  return promise;
}
