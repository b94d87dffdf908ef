import type { Service, StopOptions, WaitOptions } from "../actor/index.js";
import type { Duration, EffectOf, Resolved } from "../base/index.js";
import type { Context, Handler, Job, Source } from "../job/index.js";
import type { PoolStats, PoolWorker } from "../pool/index.js";
import type { PushOptions, RunOptions, StageOptions } from "./options.js";

/** How many outputs one item can lead to: `"optional"` after a `filter`, `"many"` after a `split`. */
export type Shape = "one" | "optional" | "many";

/** What a pushed item's job finishes with. */
export type Reply<Out, Of extends Shape> = {
  one: Out;
  optional: Out | undefined;
  many: Out[];
}[Of];

type Filtered<Of extends Shape> = Of extends "many" ? "many" : "optional";

/** What a `split` handler may return. Not a string, which is more often a mistake than a list of letters. */
type SplitSource = Source<unknown> & object;

type SourceValue<Given> =
  Given extends AsyncIterable<infer Value>
    ? Value
    : Given extends Iterable<infer Value>
      ? Value
      : never;

/** The outputs of one run. It starts with the first `next`, and `return` stops it. */
export interface PipelineRun<Out> extends AsyncIterable<Out>, AsyncDisposable {
  next(): Promise<IteratorResult<Out, undefined>>;
  /** Cancels what is under way, and resolves when the handlers have returned and the source is closed. */
  return(): Promise<IteratorResult<Out, undefined>>;
  [Symbol.asyncIterator](): PipelineRun<Out>;
}

/** One stage's current item counts, and its totals. */
export interface StageStats extends Omit<PoolStats, "size" | "paused"> {
  name: string;
  concurrency: number;
  /** Items that this stage has finished, and that wait for room in the next step or for an earlier item. */
  blocked: number;
  /** The time during which some item was waiting for its first attempt here. */
  backlogMs: number;
}

/** The current counts of a pipeline's stages, and their totals since it was created. */
export interface PipelineStats {
  /** Pushed items that have not entered the first stage. */
  waiting: number;
  /** The stage with the greatest `backlogMs`, once any has had an item. */
  bottleneck: string | undefined;
  stages: StageStats[];
}

/**
 * A chain of stages, each a supervised pool, with bounded buffers between them.
 *
 * `stage`, `filter`, `split` and `batch` return a longer pipeline that replaces this one: using this
 * one afterwards throws `INVALID`, as does extending a pipeline that has had items.
 */
export interface Pipeline<In, Out = In, Of extends Shape = "one"> extends Service {
  /** Adds a stage that passes on what its handler returns. */
  stage<Returned>(
    name: string,
    handler: Handler<Out, Returned>,
    options?: StageOptions<Out>,
  ): Pipeline<In, Resolved<Returned>, Of>;
  /** Adds a stage that passes on the items for which its handler gives a truthy value. */
  filter<Kept extends Out>(
    name: string,
    handler: (item: Out, ctx: Context) => item is Kept,
    options?: StageOptions<Out>,
  ): Pipeline<In, Kept, Filtered<Of>>;
  filter(
    name: string,
    handler: Handler<Out>,
    options?: StageOptions<Out>,
  ): Pipeline<In, Out, Filtered<Of>>;
  /**
   * Adds a stage that passes on each value of the iterable or stream that its handler returns. Values
   * are read as the next stage has room, after the attempt: a failed read is not retried.
   */
  split<Returned extends SplitSource | PromiseLike<SplitSource> | EffectOf<SplitSource>>(
    name: string,
    handler: Handler<Out, Returned>,
    options?: StageOptions<Out>,
  ): Pipeline<In, SourceValue<Resolved<Returned>>, "many">;
  /** Passes items on in arrays of `size`, or fewer once the first has waited for `wait` or no more can come. */
  batch(size: number, wait: Duration): Pipeline<In, Out[], Of>;

  /**
   * Sends one item through. Its job fails with a `StageError` or finishes with the last stage's
   * value: `undefined` if it was filtered out, an array of all its outputs after a `split`, and its
   * batch's value after a `batch`. Throws `FULL` or `STOPPED`.
   */
  push(item: In, options?: PushOptions): Job<Reply<Out, Of>, In>;
  /** Sends a source through, no faster than the loop takes the outputs. Leaving the loop stops it. */
  run(source: Source<In>, options?: RunOptions): PipelineRun<Out>;
  /** Resolves when the first stage, or `maxWaiting`, has room for one more pushed item. */
  room(options?: WaitOptions): Promise<void>;
  /** Resolves when no item is left in it, no run is under way, and failures have been reported. */
  idle(options?: WaitOptions): Promise<void>;
  /** Each stage's counts and totals, and which stage is the bottleneck. */
  stats(): PipelineStats;
  /** The workers that a stage has started so far. Throws `NOT_FOUND` for an unknown name. */
  workers(stage: string): PoolWorker[];
  /**
   * Refuses new items, closes the sources and finishes the items that it has, without waiting for
   * batches to fill. Items that are left when `grace` is up are cancelled with `STOPPED`. Those that
   * nobody awaited are reported to `onError`, in one report.
   */
  stop(options?: StopOptions): Promise<void>;
}
