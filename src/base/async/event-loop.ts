import { List } from "../collections/list.js";
import { NativePromise } from "../type-guards.js";
import { currentClock, realNow } from "./clock.js";
import { nextTurn, startIdleTimer } from "./fake-timers.js";

const resolved = NativePromise.resolve();

/** Calls `work` after the current synchronous code. Fake timers can replace `queueMicrotask`, but not this. */
export function nextMicrotask(work: () => void): void {
  void resolved.then(work);
}

const SLICE_MS = 10;
/**
 * Reading the clock costs a tenth of a no-op job, so while jobs are quick this many checks skip it.
 */
const UNTIMED_IN_A_QUICK_RUN = 7;
const QUICK_MS = 0.05;
/**
 * Under fake timers a time slice is a fixed number of steps, so that a test gives the same result
 * on any machine.
 */
const STEPS_IN_A_FAKE_SLICE = 100_000;

let sliceEnds = 0;
let lastRead = 0;
let untimed = 0;
/** The work that has yielded, oldest first. */
const yielded = new List<() => void>();
let hasResumedInSlice = false;

function endSlice(): void {
  sliceEnds = 0;
  hasResumedInSlice = false;
}

function resumeOldest(): void {
  if (sliceEnds !== 0 && !currentClock().isFake && realNow() > sliceEnds) {
    if (hasResumedInSlice) return nextTurn(resumeOldest);
    // Other work has used up the slice, and could do so in every turn.
    sliceEnds = realNow() + SLICE_MS;
  }
  hasResumedInSlice = true;
  yielded.shift()?.();
}

/**
 * Calls `work` in a later turn of the event loop, when there is time for it. All work shares one time slice, so
 * the work that has waited longest goes first. Otherwise one busy pool could use up every slice.
 */
export function resumeLater(work: () => void): void {
  yielded.push(work);
  nextTurn(resumeOldest);
}

/** Whether our work has kept the event loop for so long that it should go on through `resumeLater`. */
export function shouldYield(): boolean {
  const clock = currentClock();
  if (clock.isFake) return ++clock.steps % STEPS_IN_A_FAKE_SLICE === 0;
  if (untimed-- > 0) return false;
  const time = realNow();
  const isOver = sliceEnds !== 0 && time > sliceEnds;
  untimed = !isOver && time - lastRead < QUICK_MS ? UNTIMED_IN_A_QUICK_RUN : 0;
  lastRead = time;
  if (sliceEnds !== 0) return isOver;
  sliceEnds = time + SLICE_MS;
  nextTurn(endSlice);
  return false;
}

/** Calls `work` after the promise callbacks that are pending now, so that their requests can be batched. */
export function afterThisTick(work: () => void): void {
  // Fake timers can replace `nextTick`.
  if (shouldYield() || currentClock().isFake) resumeLater(work);
  // From a microtask, `nextTick` comes after all other microtasks; from other code, before them.
  else nextMicrotask(() => process.nextTick(work));
}

let holds = 0;
let keepAliveTimer: NodeJS.Timeout | undefined;

/** Keeps the process from exiting until the matching `releaseProcess`. */
export function holdProcess(): void {
  if (holds++ > 0) return;
  keepAliveTimer ??= startIdleTimer();
  keepAliveTimer?.ref();
}

/** Ends one `holdProcess`. */
export function releaseProcess(): void {
  if (--holds === 0) keepAliveTimer?.unref();
}
