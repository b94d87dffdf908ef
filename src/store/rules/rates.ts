// How the rate of a task or key limits claims. See `RateLimit` and `Hold`.
import { type Hold, type RateLimit, toHoldName } from "../index.js";

/** How much of a rate is used. */
export interface RateUsage {
  /** The number of claims that still count. */
  used: number;
  /** When the oldest of them stops counting. Null if there is none. */
  lapses: number | null;
}

/** The name under which the claims of a task are counted. SQLite stores it. */
export function taskRateName(task: string): string {
  return `task:${task}`;
}

/** The name under which the claims of a key are counted. SQLite stores it. */
export function keyRateName(key: string): string {
  return `key:${key}`;
}

/** What a store knows of rates and holds. */
export interface StartLimits {
  readRateUsage(rateName: string, per: number): RateUsage;
  /** When the lock of this name lapses. Null if it has, or if there is none. */
  readHoldEnd(holdName: string): number | null;
}

/** When a key's hold has ended and its rate has room again. Null if a job with this rate may start now. */
export function findReopenTime(
  limits: StartLimits,
  key: string,
  rate: RateLimit | null,
): number | null {
  const holdEnd = limits.readHoldEnd(toHoldName("key", key));
  if (!rate) return holdEnd;
  const { used, lapses } = limits.readRateUsage(keyRateName(key), rate.per);
  return used < rate.limit || lapses === null ? holdEnd : Math.max(lapses, holdEnd ?? lapses);
}

/** The name of the lock for a report's hold. Undefined for a hold on the key of a job that has none. */
export function findHoldName(
  { scope }: Hold,
  task: string,
  key: string | null,
): string | undefined {
  const name = scope === "task" ? task : key;
  return name === null ? undefined : toHoldName(scope, name);
}
