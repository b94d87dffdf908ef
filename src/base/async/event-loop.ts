import { NativePromise } from "../type-guards.js";
import { currentClock, realNow } from "./clock.js";
import { nextTurn, startIdleTimer } from "./fake-timers.js";

const resolved = NativePromise.resolve();

/** Calls `work` after the current synchronous code. Fake timers can replace `queueMicrotask`, but not this. */
export function nextMicrotask(work: () => void): void {
  void resolved.then(work);
}

const SLICE_MS = 10;
/** Reading the clock costs as much as a tenth of a no-op job, so a run of quick ones skips some. */
const UNTIMED_IN_A_QUICK_RUN = 7;
const QUICK_MS = 0.05;
/** Under fake timers a slice is so many steps, which makes a test's result the same on any machine. */
const STEPS_IN_A_FAKE_SLICE = 100_000;

let sliceEnds = 0;
let lastRead = 0;
let untimed = 0;

function endSlice(): void {
  sliceEnds = 0;
}

/** Whether our work has kept the event loop for so long that it should go on in the `nextTurn`. */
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
