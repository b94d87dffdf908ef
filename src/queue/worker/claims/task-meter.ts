import { now } from "../../../base/index.js";
import type { RecentAttempts } from "../api.js";

type Counts = Omit<RecentAttempts, "task" | "period">;

/** How an attempt ended, as it is counted. */
export type AttemptEnd = Exclude<keyof Counts, "runTime">;

/** Attempts are counted in slices of this many milliseconds, of which the last `KEPT_SLICES` are kept. */
const SLICE = 30_000;
const KEPT_SLICES = 10;

function getCounts(byTask: Map<string, Counts>, task: string): Counts {
  let counts = byTask.get(task);
  if (!counts) {
    counts = { finished: 0, failed: 0, retried: 0, postponed: 0, runTime: 0 };
    byTask.set(task, counts);
  }
  return counts;
}

/** Counts a worker's attempts of about the last five minutes, by task. */
export class TaskMeter {
  readonly #startedAt = now();
  /** By the number of the slice, from the meter's start. */
  readonly #slices = new Map<number, Map<string, Counts>>();

  count(task: string, end: AttemptEnd, runTime: number): void {
    const number = Math.floor((now() - this.#startedAt) / SLICE);
    const slice = this.#slices.get(number) ?? new Map();
    this.#slices.set(number, slice);
    const counts = getCounts(slice, task);
    counts[end]++;
    counts.runTime += runTime;
  }

  /** The tasks that have had attempts. Each heartbeat calls it, which also drops the old slices. */
  read(): RecentAttempts[] {
    const age = now() - this.#startedAt;
    const oldest = Math.max(0, Math.floor(age / SLICE) - KEPT_SLICES + 1);
    const totals = new Map<string, Counts>();
    for (const [number, slice] of this.#slices) {
      if (number < oldest) this.#slices.delete(number);
      else {
        for (const [task, counts] of slice) {
          const total = getCounts(totals, task);
          for (const field of Object.keys(counts) as Array<keyof Counts>)
            total[field] += counts[field];
        }
      }
    }
    const period = Math.ceil(age - oldest * SLICE);
    return Array.from(totals, ([task, counts]) => ({ task, period, ...counts }));
  }
}
