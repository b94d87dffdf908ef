// Durations, counts and times as a store takes them: as finite integers.
import { isDate } from "../../base/index.js";
import type { Moment } from "../../store/index.js";

/** Stands for "never". It is over 100,000 years, and still fits a `Date` and a store's integers. */
export const FOREVER = 4e15;

/** Rounds milliseconds up, and turns `Infinity` into `FOREVER`. */
export function toStoredDuration(ms: number): number {
  return Math.min(Math.ceil(ms), FOREVER);
}

/** Turns `Infinity` into the largest 32-bit integer. */
export function toStoredCount(count: number): number {
  return Math.min(count, 2 ** 31 - 1);
}

/** When a job may start, from its `delay` or `at`. Null means now. */
export function toRunAt({ delay, at }: { delay?: number; at?: number }): Moment | null {
  if (at !== undefined) return { at: Math.ceil(at) };
  return delay ? { after: toStoredDuration(delay) } : null;
}

/** When a job expires, from its `expire`. Null means never. */
export function toExpiry(expire: number | Date | undefined): Moment | null {
  if (isDate(expire)) return { at: expire.getTime() };
  if (expire === undefined || expire === Number.POSITIVE_INFINITY) return null;
  return { after: toStoredDuration(expire) };
}
