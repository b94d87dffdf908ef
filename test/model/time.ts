// Fake time that advances one timer at a time, and only when the application has nothing else to
// do.
import sinon from "sinon";

const realSetTimeout = setTimeout;
const realNow = performance.now.bind(performance);

/** How long something that needs no fake time may take, on a very busy machine. */
const REAL_TIMEOUT_MS = 3000;
const QUIET_TURNS = 3;
const MAX_TIMERS = 20_000;

const turn = () => new Promise((resolve) => setImmediate(resolve));
export const realSleep = (ms) => new Promise((resolve) => realSetTimeout(resolve, ms));

/** Waits for a condition while fake time stands still. Returns whether it came true. */
export async function waitInRealTime(isDone) {
  const deadline = realNow() + REAL_TIMEOUT_MS;
  while (!isDone() && realNow() < deadline) await realSleep(1);
  return isDone();
}

/** Sleeps in fake time, but no longer than until `signal` aborts. For 0 it sets no timer. */
export function sleep(ms, signal?) {
  if (ms === 0 || signal?.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", wake);
      resolve(undefined);
    };
    const timer = setTimeout(wake, ms);
    signal?.addEventListener("abort", wake);
  });
}

export class FakeTime {
  #clock = sinon.createSandbox().useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  #recorder;
  #beforeEachTimer;

  constructor(recorder, beforeEachTimer) {
    this.#recorder = recorder;
    this.#beforeEachTimer = beforeEachTimer;
  }

  get now() {
    return this.#clock.now;
  }

  get timers() {
    return this.#clock.countTimers();
  }

  /** Runs the event loop until no more events are recorded. */
  async settle() {
    for (let quiet = 0; quiet < QUIET_TURNS; ) {
      const before = this.#recorder.sequence;
      await turn();
      quiet = this.#recorder.sequence === before ? quiet + 1 : 0;
    }
  }

  async advance(ms) {
    let isOver = ms === 0;
    if (!isOver) setTimeout(() => (isOver = true), ms);
    await this.runUntil(() => isOver);
  }

  /** Fires timers until `isDone()` is true. Returns false if that never happens. */
  async runUntil(isDone) {
    for (let fired = 0; fired < MAX_TIMERS; fired++) {
      await this.settle();
      await this.#beforeEachTimer();
      const before = this.#recorder.sequence;
      if (isDone()) return true;
      const hasNewEvents = () => this.#recorder.sequence !== before;
      if (hasNewEvents()) continue;
      if (this.timers > 0) {
        this.#recorder.moment++;
        this.#clock.next();
      } else if (!(await waitInRealTime(() => isDone() || hasNewEvents() || this.timers > 0)))
        return false;
    }
    return false;
  }

  restore() {
    this.#clock.restore();
  }
}
