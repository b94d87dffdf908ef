import {
  type Backoff,
  backoff,
  type Check,
  type Duration,
  duration,
  finite,
  invalid,
  isDate,
  JobwardenError,
  limit,
  timestamp,
} from "../base/index.js";

/** Jobs that share a key run in order. A number is the same key as its text. */
export type Key = string | number;

/** How a job is tried. The same in a pool, a stage and the queue. */
export interface AttemptOptions {
  /** The time allowed for each attempt, from its start. Default: no limit. */
  timeout?: Duration | undefined;
  /** How many times to try. Default: 1. */
  attempts?: number | undefined;
  /** The wait between attempts. Default: doubling with jitter, from 100 ms in process and 1 s in a queue. */
  backoff?: Backoff | undefined;
  /** How often a `RetryAfterError` may postpone the job. Each one after that spends an attempt. Default: 100. */
  maxPostponements?: number | undefined;
}

/** When a job may start. */
export interface StartOptions {
  /** Higher starts first. Default: 0. */
  priority?: number | undefined;
  /** Start no sooner than this from now. Default: 0. */
  delay?: Duration | undefined;
  /** Start no sooner than this time. Give this or `delay`. */
  at?: Date | number | undefined;
  /** Fail with `EXPIRED` unless the first attempt starts within this from now, or by this date. Default: never. */
  expire?: Duration | Date | undefined;
}

/** The checks for `AttemptOptions`. */
export const attemptChecks = {
  timeout: duration,
  attempts: limit(1),
  backoff,
  maxPostponements: limit(0),
};

const deadline: Check<number | Date> = (value, name) =>
  isDate(value) ? new Date(timestamp(value, name)) : duration(value, name);

/** The checks for `StartOptions`. */
export const startChecks = { priority: finite, delay: duration, at: timestamp, expire: deadline };

/** Checks a key and gives its text. */
export const key: Check<string> = (value, name) => {
  if (typeof value === "string" || Number.isFinite(value)) return String(value);
  throw invalid(name, "a string or a number", value);
};

/** A key for a job with an input: the key itself, or a function that finds it. */
export type KeyOption<Input> = Key | ((input: Input) => Key | undefined);

/** Checks a `KeyOption` and gives the function that finds an input's key. */
export const keyFinder: Check<(input: unknown) => string | undefined> = (value, name) => {
  if (typeof value !== "function") {
    const fixed = key(value, name);
    return () => fixed;
  }
  return (input) => {
    const found = value(input);
    return found === undefined ? undefined : key(found, name);
  };
};

/** Refuses `delay` together with `at`. */
export function refuseDelayWithAt(where: string, options: { delay?: number; at?: number }): void {
  if (options.delay === undefined || options.at === undefined) return;
  throw new JobwardenError("INVALID", `${where}: give delay or at, not both`);
}
