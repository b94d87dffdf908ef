import { List, now } from "../../base/index.js";

/** A `Rate`, checked. */
export interface CheckedRate {
  readonly limit: number;
  readonly per: number;
}

/**
 * A sliding window over the moments at which handlers are called. A start is first reserved, so
 * that a job cancelled between getting a worker and being called costs nothing.
 */
export class RateWindow {
  readonly #rate: CheckedRate;
  readonly #starts = new List<number>();
  #reserved = 0;

  constructor(rate: CheckedRate) {
    this.#rate = rate;
  }

  /** How many attempts may start now. */
  get allowance(): number {
    const { limit, per } = this.#rate;
    const time = now();
    while ((this.#starts.first ?? time) + per <= time) this.#starts.shift();
    return limit - this.#starts.size - this.#reserved;
  }

  /** Whether it counts no start and no reservation. */
  get isEmpty(): boolean {
    return this.allowance === this.#rate.limit;
  }

  get hasReservations(): boolean {
    return this.#reserved > 0;
  }

  /** When its oldest start stops counting. */
  get nextLapse(): number {
    return (this.#starts.first ?? now()) + this.#rate.per;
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
