import { exponential, ignore, NativePromise, startTimer, type Undo } from "../base/index.js";

const loadBackoff = exponential(100, 5000);

/**
 * Tracks whether the module loads, the callers that wait to find out, and the backoff after a
 * failed load.
 */
export class LoadState {
  isReady = false;
  /** The number of failures since the module last loaded. */
  failures = 0;
  /**
   * The lower bound of a load's timeout: twice the longest load so far, so that a slow load
   * eventually succeeds.
   */
  minTimeout = 0;
  readonly #onBackoffEnd: () => void;
  #stopBackoff: Undo | undefined;
  #waiters: Array<{ resolve: () => void; reject: (error: unknown) => void }> = [];

  constructor(onBackoffEnd: () => void) {
    this.#onBackoffEnd = onBackoffEnd;
  }

  get isBackingOff(): boolean {
    return this.#stopBackoff !== undefined;
  }

  get isAwaited(): boolean {
    return this.#waiters.length > 0;
  }

  wait(): Promise<void> {
    return new NativePromise((resolve, reject) => this.#waiters.push({ resolve, reject }));
  }

  /** Records how long a runner took to load, or how long it had been loading when it timed out. */
  recordDuration(ms: number): void {
    this.minTimeout = Math.max(this.minTimeout, 2 * ms);
  }

  markLoaded(): void {
    this.isReady = true;
    this.failures = 0;
    (this.#stopBackoff ?? ignore)();
    this.#stopBackoff = undefined;
    for (const { resolve } of this.#waiters.splice(0)) resolve();
  }

  markFailed(error: unknown): void {
    this.isReady = false;
    this.rejectWaiters(error);
    const endBackoff = () => {
      this.#stopBackoff = undefined;
      this.#onBackoffEnd();
    };
    // Runners that started together and fail together count once.
    this.#stopBackoff ??= startTimer(loadBackoff(++this.failures), endBackoff, false);
  }

  rejectWaiters(error: unknown): void {
    for (const { reject } of this.#waiters.splice(0)) reject(error);
  }
}
