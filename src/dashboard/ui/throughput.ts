import type { Readings } from "./api.js";
import { storedCell } from "./cell.js";

type Hours = Readings["pulse"]["history"];

/** Jobs per second in the time that ends at `at`, in epoch seconds. */
type Sample = [at: number, finished: number, failed: number];

/** The seconds that the chart goes back. */
export const WINDOW = 600;

/** The rates of the last ten minutes, as far as this tab has watched. */
export const samples = storedCell<Sample[]>("sessionStorage", "throughput", []);

let last: { at: number; hours: Hours } | undefined;

/** Adds a sample. The hourly totals cover every process, and removing jobs does not lower them. */
export function sample(hours: Hours): void {
  const at = Date.now() / 1000;
  const earlier = last;
  if (earlier && at - earlier.at < 1) return;
  last = { at, hours };
  if (!earlier || at - earlier.at > WINDOW) return;
  const rateOf = (outcome: "finished" | "failed") => {
    const before = new Map(earlier.hours.map((hour) => [hour.hour, hour[outcome]]));
    const added = hours.reduce(
      (sum, hour) => sum + hour[outcome] - (before.get(hour.hour) ?? 0),
      0,
    );
    return Math.max(0, added) / (at - earlier.at);
  };
  const kept = samples.get().filter(([time]) => time > at - WINDOW);
  samples.set([...kept, [at, rateOf("finished"), rateOf("failed")]]);
}
