import { NativePromise } from "../type-guards.js";
import { type Clock, currentClock, now, onClockChange } from "./clock.js";
import { detached } from "./context.js";
import { afterRealTime, hasDroppedTimers, MAX_TIMEOUT } from "./fake-timers.js";

/** Cancels a subscription, a timer or a wait. Calling it again does nothing. */
export type Undo = () => void;

/** Does nothing. Use it as an empty `Undo`, or to handle a rejection that is reported elsewhere. */
export function ignore(): void {}

/** Node's timers fire up to 1 ms early. One that is earlier than this is a fake of an unknown kind. */
const EARLIEST = 5;

/** A difference of times below this is a rounding error, and not worth one more millisecond. */
const ROUNDING = 1e-4;

/** How often to look whether fake timers have been removed, while some of ours are waiting on them. */
const RESTORE_POLL = 20;

/** The timers that were set under fake timers. */
const pending = new Set<Timer>();
let isPolling = false;

function moveToCurrentClock(): void {
  for (const timer of pending) timer.arm(currentClock());
}

function pollForRestore(): void {
  // Reading the time finds a clock that has been changed or set back.
  now();
  if (hasDroppedTimers(pending.size)) moveToCurrentClock();
  isPolling = currentClock().isFake && pending.size > 0;
  if (isPolling) afterRealTime(RESTORE_POLL, pollForRestore);
}

/**
 * A timer for any length of time, which never fires early. If it is set under fake timers and the test
 * removes those, it moves to the clock that follows, with the time that it has left.
 */
export class Timer {
  readonly #fire: () => void;
  readonly #holdsProcess: boolean;
  #due = Number.POSITIVE_INFINITY;
  #armed: { clock: Clock; timeout: NodeJS.Timeout } | undefined;

  constructor(fire: () => void, holdsProcess = true) {
    this.#fire = fire;
    this.#holdsProcess = holdsProcess;
  }

  /**
   * Sets the time at which it fires, on the clock of `now()`. This replaces any earlier setting.
   */
  fireAt(due: number): void {
    this.#due = due;
    if (due === Number.POSITIVE_INFINITY) return this.stop();
    const clock = currentClock();
    if (clock.isFake) {
      onClockChange(moveToCurrentClock);
      pending.add(this);
    }
    this.arm(clock);
  }

  /** Makes it fire at `due`, unless it is set for an earlier time. */
  fireBy(due: number): void {
    const clock = currentClock();
    // A test can clear fake timers without our knowing, so a fake timer is always set again.
    const isReliable = clock === this.#armed?.clock && !clock.isFake;
    if (due < this.#due || !isReliable) this.fireAt(Math.min(due, this.#due));
  }

  stop(): void {
    this.#due = Number.POSITIVE_INFINITY;
    if (pending.size > 0) pending.delete(this);
    this.#disarm();
  }

  /** Starts the underlying `setTimeout` on this clock. */
  arm(clock: Clock): void {
    const { setTimeout } = clock;
    const start = clock.now();
    this.#disarm();
    const ms = Math.min(Math.max(Math.ceil(this.#due - start - ROUNDING), 0), MAX_TIMEOUT);
    const timeout: NodeJS.Timeout = detached(() =>
      setTimeout(() => this.#armed?.timeout === timeout && this.#check(clock, start + ms), ms),
    );
    // In jsdom a timeout is a number.
    if (!this.#holdsProcess) timeout.unref?.();
    this.#armed = { clock, timeout };
    if (!clock.isFake || isPolling) return;
    isPolling = true;
    afterRealTime(RESTORE_POLL, pollForRestore);
  }

  #disarm(): void {
    if (!this.#armed) return;
    const { clock, timeout } = this.#armed;
    const { clearTimeout } = clock;
    this.#armed = undefined;
    clearTimeout(timeout);
  }

  #check(clock: Clock, expected: number): void {
    const early = expected - clock.now();
    if (early > EARLIEST) clock.skip(early);
    const left = this.#due - clock.now();
    if (left > ROUNDING) return this.arm(clock);
    if (left > 0) clock.skip(ROUNDING);
    this.#armed = undefined;
    this.stop();
    this.#fire();
  }
}

/**
 * Calls `fire` after `ms`, however long that is, and never early. `Infinity` never fires.
 * The timer holds the process open unless `hold` is false.
 */
export function startTimer(ms: number, fire: () => void, hold = true): Undo {
  if (ms === Number.POSITIVE_INFINITY) return ignore;
  const timer = new Timer(fire, hold);
  timer.fireAt(now() + ms);
  return () => timer.stop();
}

/** Waits for `work`, but no longer than `ms`. Resolves to whether it ended in time. */
export function endsWithin(ms: number, work: PromiseLike<unknown>, hold = true): Promise<boolean> {
  return new NativePromise((resolve) => {
    const undo = startTimer(ms, () => resolve(false), hold);
    const ended = () => {
      undo();
      resolve(true);
    };
    work.then(ended, ended);
  });
}

/** Resolves after `ms`, on the clock of `startTimer`. */
export function sleep(ms: number): Promise<void> {
  return new Promise((resume) => startTimer(ms, resume));
}
