import type { Check } from "./checks.js";
import { type Duration, duration } from "./duration.js";

/** The wait before the next try: a fixed duration, or a function of the attempt that just failed. */
export type Backoff = Duration | ((attempt: number, error: unknown) => Duration);

/** Checks a `backoff` option. */
export const backoff: Check<Backoff> = (value, name) =>
  typeof value === "function" ? (value as Backoff) : duration(value, name);

/**
 * A wait that doubles from `first` up to `longest`. A random part of up to half is taken off, so
 * that retries spread out.
 */
export function exponential(first: number, longest: number): (attempt: number) => number {
  return (attempt) => Math.min(first * 2 ** (attempt - 1), longest) * (1 - Math.random() / 2);
}

/** The milliseconds to wait. Throws what a user's function throws, or `INVALID` for its bad result. */
export function backoffDelay(policy: Backoff, attempt: number, error: unknown): number {
  return duration(typeof policy === "function" ? policy(attempt, error) : policy, "backoff");
}
