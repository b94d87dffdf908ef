import { cronTicker, type Ticker } from "./cron.js";

/** When a schedule fires: a cron expression in a time zone, or an interval. */
export type Timing = { cron: string; timeZone: string } | { every: number };

/** What to do about ticks that passed while no worker was running. */
export interface MissedPolicy {
  missed: "skip" | "once" | "all";
  maxMissed: number;
}

/** A tick is missed once it is this late, or the next one is due. */
const LATE = 60_000;

/** The ticker for a timing. An interval's ticks are counted from `anchor`. Throws `INVALID`. */
export async function createTicker(timing: Timing, anchor: number): Promise<Ticker> {
  if ("cron" in timing) return cronTicker(timing.cron, timing.timeZone);
  const { every } = timing;
  return (after) => anchor + (Math.floor((after - anchor) / every) + 1) * every;
}

/**
 * The last `count` ticks from `first` to `now`. A binary search avoids walking through every tick
 * of a long outage.
 */
function lastTicks(next: Ticker, first: number, now: number, count: number): number[] {
  const startingWith = (start: number) => {
    const ticks: number[] = [];
    for (let tick = start; tick <= now && ticks.length <= count; tick = next(tick))
      ticks.push(tick);
    return ticks;
  };
  let ticks = startingWith(first);
  for (let [early, late] = [first, now]; ticks.length > count; ) {
    const middle = Math.floor((early + late) / 2);
    const later = startingWith(next(middle));
    if (later.length < count) late = middle;
    else [early, ticks] = [middle, later];
  }
  return ticks;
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
