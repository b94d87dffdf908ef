import { abortSignal, callback, flag, limit, text, wholeNumber } from "../base/index.js";
import {
  type AttemptOptions,
  attemptChecks,
  type Context,
  type Job,
  type KeyOption,
  keyFinder,
  type Middleware,
} from "../job/index.js";
import { type LinkOptions, type PoolOptions, poolChecks } from "../pool/index.js";
import type { StageError } from "./stage-error.js";

/** The `ctx` that a pipeline's middleware gets. */
export interface StageContext extends Context {
  /** The name of the stage. */
  readonly stage: string;
}

/** Options of `pipeline`. */
export interface PipelineOptions {
  /** Registers the pipeline for `whereis`. Default: none. */
  name?: string | undefined;
  /** Refuses `push` with `FULL` when this many items wait to enter the first stage. Default: no limit. */
  maxWaiting?: number | undefined;
  /** Wraps each attempt of every stage. The first is outermost. Default: none. */
  middleware?: readonly Middleware<StageContext>[] | undefined;
  /** Receives each failure that no caller has handled. Default: printed to stderr. */
  onError?: ((error: unknown, job: Job | undefined) => unknown) | undefined;
}

/** Options of `stage`, `filter` and `split`. Concurrency, rate and keys hold across all runs and pushes. */
export interface StageOptions<Item>
  extends AttemptOptions,
    Pick<PoolOptions, "rate" | "keyRate" | "keyConcurrency" | "abandonAfter"> {
  /** How many items the stage works on at once. Default: 1. */
  concurrency?: number | undefined;
  /** How many more items, waiting or done, it may hold for each run. Default: its concurrency, and at least 16. */
  buffer?: number | undefined;
  /** Items of one key run in the order in which they entered the pipeline. Default: none. */
  key?: KeyOption<Item> | undefined;
}

/** Options of `push`. */
export interface PushOptions extends LinkOptions {
  /** Cancels the item when it aborts. */
  signal?: AbortSignal | undefined;
}

/** Options of `run`. */
export interface RunOptions {
  /** Keeps the order of the source through every stage; otherwise items may overtake each other. Default: true. */
  ordered?: boolean | undefined;
  /** Stops the run when it aborts: the loop throws `CANCELLED`. */
  signal?: AbortSignal | undefined;
  /**
   * Receives the error of each failed item, and the run continues. It is awaited, and what it throws stops the run.
   * Default: the first failure stops the run.
   */
  onError?: ((error: StageError) => unknown) | undefined;
}

/** The checks for `PipelineOptions`. */
export const pipelineChecks = {
  name: text,
  maxWaiting: limit(0),
  middleware: poolChecks.middleware,
  onError: poolChecks.onError,
};

/** The checks for `StageOptions`. */
export const stageChecks = {
  concurrency: wholeNumber(1),
  buffer: wholeNumber(0),
  ...attemptChecks,
  key: keyFinder,
  keyConcurrency: poolChecks.keyConcurrency,
  rate: poolChecks.rate,
  keyRate: poolChecks.keyRate,
  abandonAfter: poolChecks.abandonAfter,
};

/** The checks for `PushOptions`. */
export const pushChecks = { signal: abortSignal, link: flag };

/** The checks for `RunOptions`. */
export const runChecks = {
  ordered: flag,
  signal: abortSignal,
  onError: callback<NonNullable<RunOptions["onError"]>>,
};
