import { performance } from "node:perf_hooks";
import * as timers from "node:timers";
import { detached } from "./detached.js";
import { ignore } from "./timers.js";

// The state here is shared by the whole process, so it must outlive a test's fake timers.
const { setImmediate, setInterval } = timers;
const now = performance.now.bind(performance);

const SLICE_MS = 10;
/** Reading the clock costs as much as a tenth of a no-op job, so a run of quick ones skips some. */
const UNTIMED_IN_A_QUICK_RUN = 7;
const QUICK_MS = 0.05;

let sliceEnds = 0;
let lastRead = 0;
let untimed = 0;

function endSlice(): void {
  sliceEnds = 0;
}

/** Calls `work` once timers and I/O have had their turn. */
export function nextTurn(work: () => void): void {
  detached(() => setImmediate(work));
}

/** Whether our work has kept the event loop for so long that it should go on in the `nextTurn`. */
export function shouldYield(): boolean {
  if (untimed-- > 0) return false;
  const time = now();
  const isOver = sliceEnds !== 0 && time > sliceEnds;
  untimed = !isOver && time - lastRead < QUICK_MS ? UNTIMED_IN_A_QUICK_RUN : 0;
  lastRead = time;
  if (sliceEnds !== 0) return isOver;
  sliceEnds = time + SLICE_MS;
  nextTurn(endSlice);
  return false;
}

let holds = 0;
let anchor: NodeJS.Timeout | undefined;

/** Keeps the process from exiting until the matching `releaseProcess`. */
export function holdProcess(): void {
  if (holds++ > 0) return;
  anchor ??= detached(() => setInterval(ignore, 2 ** 30));
  anchor.ref();
}

/** Ends one `holdProcess`. */
export function releaseProcess(): void {
  if (--holds === 0) anchor?.unref();
}
