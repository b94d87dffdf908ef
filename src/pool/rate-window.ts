import { List, startTimer, type Undo } from "../base/index.js";

/**
 * A sliding window over the moments at which handlers are called. A start is first reserved, so
 * that a job cancelled between getting a worker and being called costs nothing.
 */
export class RateWindow {
  readonly #limit: number;
  readonly #per: number;
  readonly #onOpen: () => void;
  readonly #starts = new List<number>();
  #reserved = 0;
  #stopTimer: Undo | undefined;

  constructor({ limit, per }: { limit: number; per: number }, onOpen: () => void) {
    this.#limit = limit;
    this.#per = per;
    this.#onOpen = onOpen;
  }

  /** How many attempts may start now. */
  get allowance(): number {
    const oldestKept = performance.now() - this.#per;
    while ((this.#starts.first ?? Number.POSITIVE_INFINITY) <= oldestKept) this.#starts.shift();
    return this.#limit - this.#starts.size - this.#reserved;
  }

  /** Whether one may start now. If not, `onOpen` is called when that changes. */
  isOpen(): boolean {
    if (this.allowance > 0) return true;
    const now = performance.now();
    const opensIn = (this.#starts.first ?? now) + this.#per - now;
    // A waiting job keeps the process open by itself; with none left this timer must not.
    this.#stopTimer ??= startTimer(opensIn, this.#open, false);
    return false;
  }

  reserve(): void {
    this.#reserved++;
  }

  /** Settles a reservation: its handler is being called, or never will be. */
  settle(started: boolean): void {
    this.#reserved--;
    if (started) this.#starts.push(performance.now());
  }

  readonly #open = (): void => {
    this.#stopTimer = undefined;
    this.#onOpen();
  };
}
