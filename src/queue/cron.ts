import type * as CronModule from "effect/Cron";
import { errorMessage, JobwardenError } from "../base/index.js";
import { cronFields, plainCron } from "./cron-syntax.js";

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
const MOST_CACHED = 10_000;

/** Making a formatter takes far longer than finding a tick, so each zone has one. */
const zones = new Map<string, OffsetAt>();
const tickers = new Map<string, Ticker>();

function cached<Key, Value>(cache: Map<Key, Value>, key: Key, make: (key: Key) => Value): Value {
  const value = cache.get(key) ?? make(key);
  if (cache.size >= MOST_CACHED) cache.clear();
  cache.set(key, value);
  return value;
}

function offsetsOf(timeZone: string): OffsetAt {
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

/** Ticks when the clock first reaches each matching reading: once if it repeats, at the jump if it is skipped. */
function atFixedTimes(nextReading: Ticker, offsetAt: OffsetAt): Ticker {
  const reached = (reading: number) => {
    const [old, later] = [offsetAt(reading - DAY), offsetAt(reading + DAY)];
    if (offsetAt(reading - old) === old) return reading - old;
    if (offsetAt(reading - later) === later) return reading - later;
    return changeBetween(offsetAt, reading - later, reading - old);
  };
  return (after) => {
    for (let reading = after + offsetAt(after); ; ) {
      reading = nextReading(reading);
      const tick = reached(reading);
      if (tick > after) return tick;
    }
  };
}

/** Ticks whenever the clock shows a matching reading, which keeps the real pace through a change. */
function atPace(nextReading: Ticker, offsetAt: OffsetAt): Ticker {
  return (after) => {
    for (let from = after; from < after + HORIZON; ) {
      const offset = offsetAt(from + 1);
      const tick = nextReading(from + offset) - offset;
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
 * Effect's Cron promises nothing near a change of the clocks, so it only finds the matching readings, as if
 * in UTC, and the zone is applied here.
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
    const cron = Cron.parseUnsafe(plainCron(fields), "+00:00");
    const [minute = ""] = fields.slice(-5);
    // An empty set stands for every hour.
    const keepsPace = cron.hours.size % 24 === 0 || /[*/]/.test(minute);
    const nextReading: Ticker = (after) => Cron.next(cron, after).getTime();
    next = (keepsPace ? atPace : atFixedTimes)(nextReading, cached(zones, timeZone, offsetsOf));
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
