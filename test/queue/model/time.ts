// A history has two clocks, and the test moves both: the store's `now`, and fake timers for the queue's
// polling. So nothing happens between two steps of a history, however slow the machine is.
import { vi } from "vitest";

/** Every worker polls for jobs, cancellations and ticks at least this often. */
export const POLL_INTERVAL = 1000;

/** The queue never needs this many turns of the event loop to get from one store call to the next. */
const QUIET_TURNS = 5;

/** More store calls than this in one step are a busy loop. */
const MAX_CALLS = 5000;

/** Opens a store with a fake clock, and installs fake timers until `restore` is called. */
export async function openWithFakeTime(open) {
  const clock = { now: Date.UTC(2030, 0, 1) };
  const real = await open({ now: () => clock.now });
  const inFlight = new Set();
  let calls = 0;
  let elapsed = 0;

  function advanceTimers(ms) {
    elapsed += ms;
    vi.advanceTimersByTime(ms);
  }

  const counted =
    (method) =>
    (...args) => {
      const result = method.apply(real, args);
      const ended = Promise.allSettled([result]).then(() => inFlight.delete(ended));
      inFlight.add(ended);
      calls++;
      return result;
    };
  // The queue pauses between two steps of pruning, for a time that depends on the machine.
  async function pruneAll(state, age, from) {
    const { removed, cursor } = await real.prune(state, age, from);
    const later = cursor === null ? 0 : (await pruneAll(state, age, cursor)).removed;
    return { removed: removed + later, cursor: null };
  }
  const store = new Proxy(real, {
    get(_, name) {
      // A server's notifications arrive at unpredictable times. Without `listen`, the queue polls.
      if (name === "listen") return undefined;
      if (name === "prune") return counted(pruneAll);
      return typeof real[name] === "function" ? counted(real[name]) : real[name];
    },
  });

  async function untilCallsReturn() {
    // A store may itself be waiting for a timer, before it tries again.
    const repeat = setInterval(() => advanceTimers(100), 1000);
    await Promise.all(inFlight);
    clearInterval(repeat);
  }

  async function untilQuiet() {
    const maxCalls = calls + MAX_CALLS;
    for (let quiet = 0; quiet < QUIET_TURNS; ) {
      const before = calls;
      if (inFlight.size > 0) await untilCallsReturn();
      await new Promise((resume) => setImmediate(resume));
      quiet = calls === before && inFlight.size === 0 ? quiet + 1 : 0;
      if (calls > maxCalls) throw new Error("The queue calls its store without end");
    }
  }

  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  return {
    store,
    clock,
    /** How many milliseconds the fake timers have advanced. */
    get elapsed() {
      return elapsed;
    },
    /** Resolves when the queue has done all that it can, including one round of polling. */
    async settle({ hasDeadline = false } = {}) {
      await untilQuiet();
      if (hasDeadline) {
        // A stopping worker abandons its handlers at once, but waits a second for its last writes.
        advanceTimers(1);
        await untilQuiet();
      }
      advanceTimers(POLL_INTERVAL);
      await untilQuiet();
    },
    restore: () => vi.useRealTimers(),
  };
}
