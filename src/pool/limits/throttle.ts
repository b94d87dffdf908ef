import { now, type RetryAfterError, Timer } from "../../base/index.js";
import { type CheckedRate, RateWindow } from "./rate-window.js";

/** What limits the starts of a whole pool, or of one key. */
class Limits {
  readonly rate: RateWindow | undefined;
  heldUntil = Number.NEGATIVE_INFINITY;

  constructor(rate: CheckedRate | undefined) {
    this.rate = rate && new RateWindow(rate);
  }

  get isHeld(): boolean {
    return this.heldUntil !== Number.NEGATIVE_INFINITY && now() < this.heldUntil;
  }

  get allowance(): number {
    return this.isHeld ? 0 : (this.rate?.allowance ?? Number.POSITIVE_INFINITY);
  }
}

/** Keys whose limits have lapsed are dropped once there are this many, or twice as many as last time. */
const MIN_KEYS_BEFORE_SWEEP = 100;

/** Decides when a pool's attempts may start: by `rate`, by `keyRate`, and by the holds of `RetryAfterError`. */
export class Throttle {
  readonly #pool: Limits;
  readonly #keys = new Map<string, Limits>();
  readonly #keyRate: CheckedRate | undefined;
  /** A waiting job keeps the process open by itself; with none left this timer must not. */
  readonly #timer: Timer;
  #sweepAt = MIN_KEYS_BEFORE_SWEEP;

  constructor(
    { rate, keyRate }: { rate?: CheckedRate; keyRate?: CheckedRate },
    onOpen: () => void,
  ) {
    this.#pool = new Limits(rate);
    this.#keyRate = keyRate;
    this.#timer = new Timer(onOpen, false);
  }

  /** Whether it has to be asked before a job without a key starts. */
  get limitsAllJobs(): boolean {
    return this.#pool.rate !== undefined || this.#pool.isHeld;
  }

  /** How many attempts may start now, of any keys. */
  get allowance(): number {
    return this.#pool.allowance;
  }

  /** Whether an attempt may start now. If not, `onOpen` is called when that may have changed. */
  isOpen(): boolean {
    const { allowance, isHeld, heldUntil, rate } = this.#pool;
    if (allowance > 0) return true;
    this.#timer.fireBy(isHeld ? heldUntil : (rate?.nextLapse ?? now()));
    return false;
  }

  /** How many attempts of one key may start now. */
  keyAllowance(key: string): number {
    return this.#keys.get(key)?.allowance ?? this.#keyRate?.limit ?? Number.POSITIVE_INFINITY;
  }

  /** When to ask again for a job of this key. Undefined if it may start now. */
  findKeyOpening(key: string | undefined): number | undefined {
    const limits = key === undefined ? undefined : this.#keys.get(key);
    if (!limits || limits.allowance > 0) return undefined;
    if (limits.isHeld) return limits.heldUntil;
    // A reservation is about to become a start, or to be given back, so ask again in a moment.
    return limits.rate?.hasReservations === false ? limits.rate.nextLapse : now() + 1;
  }

  /** Whether a hold keeps a job with this key, or with none, from starting. */
  isHeld(key: string | undefined): boolean {
    return this.#pool.isHeld || (key !== undefined && this.#keys.get(key)?.isHeld === true);
  }

  /** Applies the hold that a job with this key has asked for. It never shortens an earlier one. */
  hold({ hold, delay }: RetryAfterError, key: string | undefined): void {
    const limits = hold === "all" ? this.#pool : key !== undefined && this.#getLimits(key);
    if (limits) limits.heldUntil = Math.max(limits.heldUntil, now() + delay);
  }

  /** Counts a job that has been given a worker. `settle` must follow. */
  reserve(key: string | undefined): void {
    this.#pool.rate?.reserve();
    if (this.#keyRate && key !== undefined) this.#getLimits(key).rate?.reserve();
  }

  /** `started` is true if the job's handler is being called, and false if it never will be. */
  settle(key: string | undefined, started: boolean): void {
    this.#pool.rate?.settle(started);
    if (key !== undefined) this.#keys.get(key)?.rate?.settle(started);
  }

  /** Stops the timer. Call it when the pool has stopped. */
  close(): void {
    this.#timer.stop();
  }

  #getLimits(key: string): Limits {
    const known = this.#keys.get(key);
    if (known) return known;
    if (this.#keys.size >= this.#sweepAt) this.#sweep();
    const limits = new Limits(this.#keyRate);
    this.#keys.set(key, limits);
    return limits;
  }

  #sweep(): void {
    for (const [key, { isHeld, rate }] of this.#keys) {
      if (!isHeld && rate?.isEmpty !== false) this.#keys.delete(key);
    }
    this.#sweepAt = Math.max(MIN_KEYS_BEFORE_SWEEP, 2 * this.#keys.size);
  }
}
