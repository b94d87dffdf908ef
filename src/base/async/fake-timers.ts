import { stat } from "node:fs";
import timers from "node:timers";
import { detached } from "./context.js";

/** Node fires a longer timeout at once, with a warning. */
export const MAX_TIMEOUT = 2 ** 31 - 1;

/** The clock that sinon, Jest and Vitest attach to each function that they fake. */
interface SinonClock {
  readonly now: number;
  hrtime?(): [seconds: number, nanoseconds: number];
}

const sinonClock = (timerFunction: object) => (timerFunction as { clock?: SinonClock }).clock;

/** node:test installs bound methods of its own. */
const isNodeTestMock = ({ name }: { name: string }) => name.startsWith("bound #");

/**
 * If the global `setTimeout` is a test's fake, gives the function that reads its time. That time is
 * not always the one in `Date` or `performance`, which a test need not fake.
 */
export function findFakeTime(): (() => number) | undefined {
  const { setTimeout, clearTimeout } = globalThis;
  const clock = sinonClock(setTimeout);
  if (clock) {
    // Unlike `now`, `hrtime` does not jump when the test sets the date.
    return () => {
      const [seconds, nanoseconds] = clock.hrtime?.() ?? [0, clock.now * 1e6];
      return seconds * 1000 + nanoseconds / 1e6;
    };
  }
  if (!isNodeTestMock(setTimeout)) return undefined;
  return () => Number(inspectNodeTestMock(setTimeout, clearTimeout).runAt) - MAX_TIMEOUT || 0;
}

/** node:test shows its state only in a timer: here one that is due after all others. */
function inspectNodeTestMock(
  setTimeout: typeof globalThis.setTimeout,
  clearTimeout: typeof globalThis.clearTimeout,
): { runAt?: number; priorityQueuePosition?: number } {
  const timer = setTimeout(() => {}, MAX_TIMEOUT);
  const fields: object = { ...timer };
  clearTimeout(timer);
  return fields;
}

/**
 * Whether node:test's mock has fewer than `expected` timers. It has then been reset and enabled again,
 * which nothing else shows, since it installs the same functions each time.
 */
export function hasDroppedTimers(expected: number): boolean {
  if (!isNodeTestMock(setTimeout)) return false;
  const { priorityQueuePosition = Number.POSITIVE_INFINITY } = inspectNodeTestMock(
    setTimeout,
    clearTimeout,
  );
  return priorityQueuePosition <= expected;
}

/**
 * The function that cancels a timeout. With node:test's mock it does nothing: clearing a timer that
 * the mock's `reset` has dropped would remove another one, and the two cannot be told apart.
 */
export function findClearTimeout(): (timeout: NodeJS.Timeout) => void {
  return isNodeTestMock(globalThis.setTimeout) ? () => {} : globalThis.clearTimeout;
}

type Timers = Pick<typeof timers, "setImmediate" | "setInterval" | "setTimeout">;

const real: Partial<Timers> = {};

/** Node's own function. Undefined only while a fake that was there before jobwarden loaded still is. */
function findReal<Name extends keyof Timers>(name: Name): Timers[Name] | undefined {
  const current = timers[name];
  if (!real[name] && !sinonClock(current) && !isNodeTestMock(current)) real[name] = current;
  return real[name];
}

findReal("setImmediate");
findReal("setInterval");
findReal("setTimeout");

/** Calls `work` once timers and I/O have had their turn, also under fake timers. */
export function nextTurn(work: () => void): void {
  const setImmediate = real.setImmediate ?? findReal("setImmediate");
  detached(() => (setImmediate ? setImmediate(work) : stat(".", () => work())));
}

/** Calls `work` after some real time, also under fake timers. It does not hold the process open. */
export function afterRealTime(ms: number, work: () => void): void {
  const setTimeout = findReal("setTimeout");
  detached(() => {
    if (setTimeout) setTimeout(work, ms).unref();
    else AbortSignal.timeout(Math.ceil(ms)).addEventListener("abort", () => work());
  });
}

/** A real timer that never fires, whose `ref` holds the process open. */
export function startIdleTimer(): NodeJS.Timeout | undefined {
  return detached(() => findReal("setInterval")?.(() => {}, MAX_TIMEOUT));
}
