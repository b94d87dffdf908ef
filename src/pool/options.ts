import {
  abortSignal,
  type Check,
  callback,
  type Duration,
  duration,
  flag,
  limit,
  period,
  readOptions,
  text,
  wholeNumber,
} from "../base/index.js";
import {
  type AttemptOptions,
  attemptChecks,
  type Job,
  type Key,
  type KeyOption,
  key,
  keyFinder,
  type Middleware,
  middlewareList,
  type StartOptions,
  startChecks,
} from "../job/index.js";

/** At most `limit` starts in any span of `per`. */
export interface Rate {
  limit: number;
  per: Duration;
}

/** Options of `createPool`. */
export interface PoolOptions {
  /** How many jobs run at once. Default: 10. */
  size?: number | undefined;
  /** Registers the pool for `whereis`. Default: none. */
  name?: string | undefined;
  /** Refuses jobs with `FULL` when this many are waiting. Default: no limit. */
  maxWaiting?: number | undefined;
  /** Limits how often attempts start. Default: no limit. */
  rate?: Rate | undefined;
  /** Limits how often attempts of one `key` start. Default: no limit. */
  keyRate?: Rate | undefined;
  /** How many jobs of one `key` run at once. Default: 1, which is strict order. */
  keyConcurrency?: number | undefined;
  /** How long an aborted handler that ignores its signal keeps its slot and key. Default: 5 seconds. */
  abandonAfter?: Duration | undefined;
  /** Options for all its jobs. A call can override each. */
  defaults?: JobDefaults | undefined;
  /** Wraps each attempt. The first is outermost. Default: none. */
  middleware?: readonly Middleware[] | undefined;
  /** Gets each failure or loss that nobody looked at, and what listeners throw. Default: printed to stderr. */
  onError?: ((error: unknown, job: Job | undefined) => unknown) | undefined;
}

/** The job options that a pool can set for all its jobs. */
export interface JobDefaults extends AttemptOptions, Pick<StartOptions, "priority"> {
  /** Fail with `EXPIRED` unless the first attempt starts within this from the submission. Default: never. */
  expire?: Duration | undefined;
}

/** The option by which callers share a job. */
export interface UniqueOption<Name> {
  /**
   * While a job of the pool with this name is unfinished, the call shares that job instead of adding one.
   * The job is cancelled only when every caller has cancelled. Default: none.
   */
  unique?: Name | undefined;
}

/** Options of `perform`. */
export interface JobOptions extends StartOptions, AttemptOptions {
  /** Jobs of one key start in order, `keyConcurrency` at a time. Default: none. */
  key?: Key | undefined;
  /** Cancels the job when it aborts. */
  signal?: AbortSignal | undefined;
}

/** The tie between a job and the actor or job that submits it. */
export interface LinkOptions {
  /**
   * `true`: the job's failure exits its caller at once. `false`: neither affects the other.
   * Default: the job is cancelled if its caller crashes, and an actor exits over a failure that it never awaited.
   */
  link?: boolean | undefined;
}

/** How far a batch has come. */
export interface BatchProgress {
  /** Undefined while its source is still being read. */
  total: number | undefined;
  finished: number;
  failed: number;
  cancelled: number;
}

/** Options of `performMany` and `map`. They apply to every item. */
export interface BatchOptions<Item> extends Omit<JobOptions, "key"> {
  /** One key for all, or a function that gives each item's. Default: none. */
  key?: KeyOption<Item> | undefined;
  /** Called each time one of the jobs ends. */
  onProgress?: ((progress: BatchProgress) => unknown) | undefined;
}

/** Options of `stream`. */
export interface StreamOptions<Item> extends BatchOptions<Item> {
  /** Yields in the order of the source; otherwise as jobs finish. Default: true. */
  ordered?: boolean | undefined;
  /** How many items may be read and not yet yielded. Default: twice the pool's size. */
  readAhead?: number | undefined;
}

/** Checks a `Rate`. */
export const rate: Check<{ limit: number; per: number }> = (value, name) => {
  const read = readOptions(name, value, { limit: wholeNumber(1), per: period });
  return {
    limit: wholeNumber(1)(read.limit, `${name}: limit`),
    per: period(read.per, `${name}: per`),
  };
};

const defaultChecks = { ...attemptChecks, priority: startChecks.priority, expire: duration };

/** The checks for `PoolOptions`. */
export const poolChecks = {
  size: limit(1),
  name: text,
  maxWaiting: limit(0),
  rate,
  keyRate: rate,
  keyConcurrency: limit(1),
  defaults: (value: unknown, name: string) => readOptions(name, value, defaultChecks),
  middleware: middlewareList,
  abandonAfter: duration,
  onError: callback<NonNullable<PoolOptions["onError"]>>,
};

const oneKey: typeof keyFinder = (value, name) => keyFinder(key(value, name), name);
const perform = { ...startChecks, ...attemptChecks, key: oneKey, signal: abortSignal };
const performMany = {
  ...perform,
  key: keyFinder,
  onProgress: callback<(progress: BatchProgress) => unknown>,
};

/** Each way to submit work, and the checks for its options. */
export const submitChecks = {
  perform: { ...perform, unique: oneKey },
  performMany: { ...performMany, unique: keyFinder },
  asyncPerform: { ...perform, unique: oneKey, link: flag },
  asyncPerformMany: { ...performMany, unique: keyFinder, link: flag },
  map: performMany,
  mapSettled: performMany,
  stream: { ...performMany, ordered: flag, readAhead: limit(1) },
};

/** A way to submit work. */
export type SubmitMethod = keyof typeof submitChecks;
