import type { Responses } from "./api.js";
import { storedObservable } from "./observable.js";

type Hours = Responses["summary"]["history"];

/** Jobs per second in the interval that ends at `at`, which is in epoch seconds. */
type Sample = [at: number, finished: number, failed: number];

/** How many seconds of history the chart shows. */
export const WINDOW = 600;

/** The samples of the last ten minutes, or since this tab was opened. */
export const samples = storedObservable<Sample[]>("sessionStorage", "throughput", []);

let last: { at: number; hours: Hours } | undefined;

/**
 * Adds a sample, computed from the hourly totals because they cover every process and do not drop
 * when jobs are removed.
 */
export function recordSample(hours: Hours): void {
  const at = Date.now() / 1000;
  const earlier = last;
  if (earlier && at - earlier.at < 1) return;
  last = { at, hours };
  if (!earlier || at - earlier.at > WINDOW) return;
  const computeRate = (outcome: "finished" | "failed") => {
    const before = new Map(earlier.hours.map((hour) => [hour.hour, hour[outcome]]));
    const added = hours.reduce(
      (sum, hour) => sum + hour[outcome] - (before.get(hour.hour) ?? 0),
      0,
    );
    return Math.max(0, added) / (at - earlier.at);
  };
  const kept = samples.get().filter(([time]) => time > at - WINDOW);
  samples.set([...kept, [at, computeRate("finished"), computeRate("failed")]]);
}
