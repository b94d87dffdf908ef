import { JobwardenError, messageOf } from "../base/index.js";

/** When a schedule fires: a cron expression in a time zone, or an interval. */
export type Timing = { cron: string; timeZone: string } | { every: number };

/** Gives the first tick after a time. */
export type Ticker = (after: number) => number;

/** What becomes of ticks that no worker was there for. */
export interface MissedPolicy {
  missed: "skip" | "once" | "all";
  maxMissed: number;
}

const NICKNAMES = new Map([
  ["@yearly", "0 0 1 1 *"],
  ["@annually", "0 0 1 1 *"],
  ["@monthly", "0 0 1 * *"],
  ["@weekly", "0 0 * * 0"],
  ["@daily", "0 0 * * *"],
  ["@midnight", "0 0 * * *"],
  ["@hourly", "0 * * * *"],
]);

/** A tick is missed once it is this late, or the next one is due. */
const LATE = 60_000;

async function cronTicker(given: string, timeZone: string): Promise<Ticker> {
  const Cron = await import("effect/Cron");
  const expression = NICKNAMES.get(given.trim().toLowerCase()) ?? given.trim();
  const [minute, hour] = expression.split(/\s+/).slice(-5);
  // As in the cron of Unix: a job at a fixed time runs once in a repeated hour, and any other keeps its pace.
  const isFixed = !minute?.startsWith("*") && !hour?.startsWith("*");
  const refuse = (problem: string, cause: unknown) =>
    new JobwardenError(
      "INVALID",
      `The cron expression "${given}" in time zone "${timeZone}" ${problem}`,
      { cause },
    );
  let cron: ReturnType<typeof Cron.parseUnsafe>;
  try {
    cron = Cron.parseUnsafe(expression, timeZone, { onDstOverlap: isFixed ? "earlier" : "both" });
  } catch (error) {
    throw refuse(`is not valid: ${messageOf(error)}`, error);
  }
  return (after) => {
    try {
      return Cron.next(cron, after).getTime();
    } catch (error) {
      throw refuse("never matches", error);
    }
  };
}

/** The ticker for a timing. An interval's ticks are counted from `anchor`. Throws `INVALID`. */
export async function tickerOf(timing: Timing, anchor: number): Promise<Ticker> {
  if ("cron" in timing) return cronTicker(timing.cron, timing.timeZone);
  const { every } = timing;
  return (after) => anchor + (Math.floor((after - anchor) / every) + 1) * every;
}

/** The last `count` ticks from `first` to `now`, found without walking through a long outage. */
function lastTicks(next: Ticker, first: number, now: number, count: number): number[] {
  for (let reach = 1000; ; reach *= 4) {
    const from = now - reach;
    const ticks = from <= first ? [first] : [];
    for (let tick = next(Math.max(from, first)); tick <= now; tick = next(tick)) ticks.push(tick);
    if (ticks.length >= count || from <= first) return ticks.slice(-count);
  }
}

/** The ticks to make jobs for, when `first` is the earliest that is due and has had none. */
export function dueTicks(
  next: Ticker,
  first: number,
  now: number,
  { missed, maxMissed }: MissedPolicy,
): number[] {
  const ticks = lastTicks(next, first, now, missed === "all" ? maxMissed : 1);
  return missed === "skip" ? ticks.filter((tick) => now - tick <= LATE) : ticks;
}
