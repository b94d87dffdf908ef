import { performance } from "node:perf_hooks";
import { findClearTimeout, findFakeTime } from "./fake-timers.js";

/** The real time in milliseconds, whatever a test has faked. For pacing, never for a job's times. */
export const realNow: () => number = performance.now.bind(performance);

/**
 * The global `setTimeout` together with the time source that it follows. A test that installs or
 * removes fake timers changes the clock. Each clock starts at the time where the last one ended, so
 * time never goes back.
 */
export class Clock {
  readonly setTimeout = globalThis.setTimeout;
  readonly clearTimeout = findClearTimeout();
  readonly isFake: boolean;
  /** How often `shouldYield` has been asked under this clock, if it is fake. */
  steps = 0;
  private readonly read: () => number;
  private offset: number;
  private latest: number;

  constructor(start: number) {
    const fakeTime = findFakeTime();
    this.isFake = fakeTime !== undefined;
    this.read = fakeTime ?? realNow;
    // Whole numbers keep sums exact, so that a timer of 100 ms fires after just 100 fake ms.
    this.latest = Math.ceil(start);
    this.offset = this.latest - this.read();
  }

  now(): number {
    const time = this.read() + this.offset;
    if (time >= this.latest) this.latest = time;
    else {
      // A fake clock has been reset, which also drops its timers.
      this.offset += this.latest - time;
      if (this.latest - time >= 1) onChange?.();
    }
    return this.latest;
  }

  /** Moves its time forward. */
  skip(ms: number): void {
    this.offset += ms;
  }

  /** The time at which the next clock starts. A fake that has been removed must not be used again. */
  get end(): number {
    return this.isFake ? this.latest : this.now();
  }
}

let clock = new Clock(realNow());
let onChange: (() => void) | undefined;

/** The clock in use now: real, or a test's fake one. */
export function currentClock(): Clock {
  if (clock.setTimeout !== globalThis.setTimeout) {
    clock = new Clock(clock.end);
    onChange?.();
  }
  return clock;
}

/** Sets the one function that is called when the clock turns out to have been changed or reset. */
export function onClockChange(listener: () => void): void {
  onChange = listener;
}

/** The time in milliseconds, for every delay, deadline and window. It follows a test's fake timers. */
export function now(): number {
  return currentClock().now();
}
