import {
  abortSignal,
  type Duration,
  duration,
  formatDuration,
  holdProcess,
  ignore,
  JobwardenError,
  onAbort,
  readOptions,
  releaseProcess,
  startTimer,
  type Undo,
} from "../base/index.js";
import { currentCaller } from "./caller.js";

/** When to give up on a wait. Giving up leaves the thing waited for as it is. */
export interface WaitOptions {
  /** Rejects with `AWAIT_TIMEOUT` after this long. Default: no limit. */
  timeout?: Duration | undefined;
  /** Rejects with the signal's reason when it aborts. */
  signal?: AbortSignal | undefined;
}

/** The checks for `WaitOptions`. */
export const waitChecks = { timeout: duration, signal: abortSignal };

/**
 * One wait in progress; its first answer stands. Every wait that jobwarden offers is one of these:
 * it gets the timeout and the signal, it keeps the process open, and its caller learns that it is
 * waiting, which is what lets a job lend its slot.
 */
export class Wait<T> {
  readonly caller = currentCaller();
  /** Dropped with the answer. */
  private onValue: ((value: T) => void) | undefined;
  private readonly onError: (error: unknown) => void;
  /** Set if the answer did not come at once. */
  private undo: Undo | undefined = undefined;

  constructor(resolve: (value: T) => void, reject: (error: unknown) => void) {
    this.onValue = resolve;
    this.onError = reject;
  }

  protected get holdsProcess(): boolean {
    return true;
  }

  /** `watch` arranges for the answer, or gives it, and returns the undo of that. */
  begin(where: string, options: unknown, watch: (wait: this) => Undo): void {
    const limits = options === undefined ? undefined : readOptions(where, options, waitChecks);
    limits?.signal?.throwIfAborted();
    const unwatch = watch(this);
    if (!this.onValue) return unwatch();
    this.undo = limits ? limit(this, where, limits, unwatch) : unwatch;
    if (this.holdsProcess) holdProcess();
    this.caller?.beginWait();
  }

  resolve(value: T): void {
    if (this.onValue) this.end(this.onValue, value, false);
  }

  /** An `urgent` rejection reaches a job even while its slot is lent out. */
  reject(error: unknown, urgent = false): void {
    if (this.onValue) this.end(this.onError, error, urgent);
  }

  private end<Answer>(settle: (answer: Answer) => void, answer: Answer, urgent: boolean): void {
    this.onValue = undefined;
    if (!this.undo) return settle(answer);
    this.undo();
    if (this.holdsProcess) releaseProcess();
    if (this.caller) this.caller.endWait(() => settle(answer), urgent);
    else settle(answer);
  }
}

function limit<T>(
  wait: Wait<T>,
  where: string,
  { timeout, signal }: { timeout?: number; signal?: AbortSignal },
  unwatch: Undo,
): Undo {
  const ms = timeout ?? Number.POSITIVE_INFINITY;
  const stopTimer = startTimer(ms, () => {
    const message = `${where}: gave up waiting after ${formatDuration(ms)}`;
    wait.reject(new JobwardenError("AWAIT_TIMEOUT", message), true);
  });
  const stopListening = signal ? onAbort(signal, (reason) => wait.reject(reason, true)) : ignore;
  return () => {
    stopTimer();
    stopListening();
    unwatch();
  };
}

/** A wait that lets the process exit: an actor with an empty mailbox has no work pending. */
export class IdleWait<T> extends Wait<T> {
  protected override get holdsProcess(): boolean {
    return false;
  }
}

/** A `Wait` as a promise. */
export function waitFor<T>(
  where: string,
  options: WaitOptions | undefined,
  watch: (wait: Wait<T>) => Undo,
  Kind: typeof Wait<T> = Wait,
): Promise<T> {
  return new Promise((resolve, reject) => new Kind(resolve, reject).begin(where, options, watch));
}
