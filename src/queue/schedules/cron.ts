import type * as CronModule from "effect/Cron";
import { errorMessage, JobwardenError } from "../../base/index.js";
import { cronFields, normalizeCron } from "./cron-syntax.js";

/** Gives the first tick after a time. */
export type Ticker = (after: number) => number;

/** How far a zone's clocks are ahead of UTC at a time. */
type OffsetAt = (time: number) => number;

const DAY = 86_400_000;

/** No zone changes its clocks twice within this. */
const STRIDE = 6 * DAY;

/** Any date falls on any day of the week within 40 years. */
const HORIZON = 41 * 365 * DAY;

/** A cache is emptied when it has this many entries. */
const MAX_CACHED = 10_000;

/** Making a formatter takes far longer than finding a tick, so each zone has one. */
const zones = new Map<string, OffsetAt>();
const tickers = new Map<string, Ticker>();

function cached<Key, Value>(cache: Map<Key, Value>, key: Key, make: (key: Key) => Value): Value {
  const value = cache.get(key) ?? make(key);
  if (cache.size >= MAX_CACHED) cache.clear();
  cache.set(key, value);
  return value;
}

function createOffsetFinder(timeZone: string): OffsetAt {
  if (timeZone === "UTC") return () => 0;
  const { format } = new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" });
  return (time) => {
    const [, sign, hours = 0, minutes = 0] = /GMT([+-])(\d+):(\d+)/.exec(format(time)) ?? [];
    return (sign === "-" ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
  };
}

/** When the clocks change, between two times that have different offsets. */
function changeBetween(offsetAt: OffsetAt, from: number, to: number): number {
  const old = offsetAt(from);
  let [before, since] = [from, to];
  while (since - before > 1) {
    const middle = Math.floor((before + since) / 2);
    if (offsetAt(middle) === old) before = middle;
    else since = middle;
  }
  return since;
}

/**
 * Ticks once for each matching local time. A time that occurs twice ticks the first time, and a
 * skipped time ticks when the clocks jump.
 */
function atFixedTimes(nextLocalTime: Ticker, offsetAt: OffsetAt): Ticker {
  const reached = (localTime: number) => {
    const [old, later] = [offsetAt(localTime - DAY), offsetAt(localTime + DAY)];
    if (offsetAt(localTime - old) === old) return localTime - old;
    if (offsetAt(localTime - later) === later) return localTime - later;
    return changeBetween(offsetAt, localTime - later, localTime - old);
  };
  return (after) => {
    for (let localTime = after + offsetAt(after); ; ) {
      localTime = nextLocalTime(localTime);
      const tick = reached(localTime);
      if (tick > after) return tick;
    }
  };
}

/**
 * Ticks whenever the local time matches, so that a frequent schedule keeps its interval through a
 * change of the clocks.
 */
function atRealIntervals(nextLocalTime: Ticker, offsetAt: OffsetAt): Ticker {
  return (after) => {
    for (let from = after; from < after + HORIZON; ) {
      const offset = offsetAt(from + 1);
      const tick = nextLocalTime(from + offset) - offset;
      let to = Math.min(tick, from + STRIDE);
      while (offsetAt(to) === offset) {
        if (to === tick) return tick;
        [from, to] = [to, Math.min(tick, to + STRIDE)];
      }
      from = changeBetween(offsetAt, from + 1, to) - 1;
    }
    throw new RangeError("The clocks skip every time that matches");
  };
}

let cronModule: typeof CronModule | undefined;

/** The ticker for a cron expression. Throws `INVALID`. */
export async function cronTicker(expression: string, timeZone: string): Promise<Ticker> {
  cronModule ??= await import("effect/Cron");
  const Cron = cronModule;
  const key = JSON.stringify([expression, timeZone]);
  return cached(tickers, key, () => makeTicker(Cron, expression, timeZone));
}

/**
 * Effect's Cron makes no guarantee near a change of the clocks. So it only finds the matching local
 * times, as if they were UTC, and the time zone is applied here.
 */
function makeTicker(Cron: typeof CronModule, given: string, timeZone: string): Ticker {
  const fields = cronFields(given);
  const refuse = (problem: string, cause: unknown) =>
    new JobwardenError(
      "INVALID",
      `The cron expression "${given}" in time zone "${timeZone}" ${problem}`,
      { cause },
    );
  let next: Ticker;
  try {
    const cron = Cron.parseUnsafe(normalizeCron(fields), "+00:00");
    const [minute = ""] = fields.slice(-5);
    // An empty set stands for every hour.
    const isInterval = cron.hours.size % 24 === 0 || /[*/]/.test(minute);
    const nextLocalTime: Ticker = (after) => Cron.next(cron, after).getTime();
    next = (isInterval ? atRealIntervals : atFixedTimes)(
      nextLocalTime,
      cached(zones, timeZone, createOffsetFinder),
    );
  } catch (error) {
    throw refuse(`is not valid: ${errorMessage(error)}`, error);
  }
  return (after) => {
    try {
      return next(after);
    } catch (error) {
      throw refuse("never matches", error);
    }
  };
}
