import { List, now, Timer } from "../../base/index.js";

/**
 * A sliding window over the moments at which handlers are called. A start is first reserved, so
 * that a job cancelled between getting a worker and being called costs nothing.
 */
export class RateWindow {
  readonly #limit: number;
  readonly #per: number;
  /** A waiting job keeps the process open by itself; with none left this timer must not. */
  readonly #timer: Timer;
  readonly #starts = new List<number>();
  #reserved = 0;

  constructor({ limit, per }: { limit: number; per: number }, onOpen: () => void) {
    this.#limit = limit;
    this.#per = per;
    this.#timer = new Timer(onOpen, false);
  }

  /** How many attempts may start now. */
  get allowance(): number {
    const time = now();
    while ((this.#starts.first ?? time) + this.#per <= time) this.#starts.shift();
    return this.#limit - this.#starts.size - this.#reserved;
  }

  /** Whether one may start now. If not, `onOpen` is called when that changes. */
  isOpen(): boolean {
    if (this.allowance > 0) return true;
    this.#timer.fireBy((this.#starts.first ?? now()) + this.#per);
    return false;
  }

  /** Stops the timer. Call it when the pool has stopped. */
  close(): void {
    this.#timer.stop();
  }

  reserve(): void {
    this.#reserved++;
  }

  /**
   * Ends a reservation. `started` is true if its handler is being called, and false if it never
   * will be.
   */
  settle(started: boolean): void {
    this.#reserved--;
    if (started) this.#starts.push(now());
  }
}
