import type { Ref, Service, StopOptions, WaitOptions } from "../actor/index.js";
import type { EventOf, Resolved, Undo } from "../base/index.js";
import type {
  Context,
  Handler,
  Job,
  JobEvent,
  Key,
  KeyOption,
  Outcome,
  Source,
} from "../job/index.js";
import type {
  BatchOptions,
  JobOptions,
  LinkOptions,
  StreamOptions,
  UniqueOption,
} from "./options.js";

/**
 * Something that happened to one of a pool's jobs. `abandoned`: an aborted handler never returned. The `input`
 * of a job that has failed is its item, if it has one.
 */
export type PoolEvent = (
  | Exclude<JobEvent, { type: "failed" }>
  | { type: "failed"; error: unknown; input: unknown }
  | { type: "enqueued" }
  | { type: "abandoned" }
) & {
  job: Job;
  /** The pool or, on the diagnostics channel, also a pipeline's stage. */
  pool: Pick<Pool, "name" | "stats" | "workers">;
};

/** Every type of `PoolEvent`. */
export const POOL_EVENTS: readonly PoolEvent["type"][] = [
  "enqueued",
  "started",
  "progress",
  "note",
  "retrying",
  "finished",
  "failed",
  "cancelled",
  "abandoned",
];

/** One of a pool's workers. If it exits, its attempt fails with `EXITED` and it is replaced. */
export interface PoolWorker extends Ref {
  /** The job that it is running. */
  readonly job: Job | undefined;
}

/** A pool's jobs now, and its totals since it was created. */
export interface PoolStats {
  size: number;
  paused: boolean;
  /** Includes the `delayed`. */
  waiting: number;
  /** In a delay or a backoff, or waiting for their key's rate or hold. */
  delayed: number;
  running: number;
  finished: number;
  failed: number;
  cancelled: number;
  /** Failed or postponed attempts that were followed by another. */
  retried: number;
  /** Aborted handlers that did not return within `abandonAfter`. */
  abandoned: number;
}

/** Runs jobs on supervised workers. Its submitting methods throw `INVALID`, `FULL` or `STOPPED`. */
export interface Pool extends Service {
  /** Runs a job that has no handle and no caller. A failure goes to `onError`. */
  perform(handler: (ctx: Context) => unknown, options?: JobOptions & UniqueOption<Key>): void;
  /** `perform` for each item. The batch enters whole and in order, or not at all. */
  performMany<Item>(
    items: Iterable<Item>,
    handler: Handler<Item>,
    options?: BatchOptions<Item> & UniqueOption<KeyOption<Item>>,
  ): void;
  /** Runs a job and returns its handle. */
  asyncPerform<Returned>(
    handler: (ctx: Context) => Returned,
    options?: JobOptions & UniqueOption<Key> & LinkOptions,
  ): Job<Resolved<Returned>, undefined>;
  /** `asyncPerform` for each item. The batch enters whole and in order, or not at all. */
  asyncPerformMany<Item, Returned>(
    items: Iterable<Item>,
    handler: Handler<Item, Returned>,
    options?: BatchOptions<Item> & UniqueOption<KeyOption<Item>> & LinkOptions,
  ): Job<Resolved<Returned>, Item>[];
  /** Every item's result, in order. A failure cancels the rest, waits for them, and then rejects. */
  map<Item, Returned>(
    source: Source<Item>,
    handler: Handler<Item, Returned>,
    options?: BatchOptions<Item>,
  ): Promise<Resolved<Returned>[]>;
  /** How every item's job ended, in order. A failure cancels nothing. */
  mapSettled<Item, Returned>(
    source: Source<Item>,
    handler: Handler<Item, Returned>,
    options?: BatchOptions<Item>,
  ): Promise<Outcome<Resolved<Returned>>[]>;
  /** Like `map`, but reads only a little ahead of the loop. Leaving the loop cancels the rest. */
  stream<Item, Returned>(
    source: Source<Item>,
    handler: Handler<Item, Returned>,
    options?: StreamOptions<Item>,
  ): AsyncGenerator<Resolved<Returned>, void, undefined>;

  /** Starts no more attempts until `resume`. Running ones go on. */
  pause(): void;
  /** Undoes `pause`. */
  resume(): void;
  /** Changes how many jobs run at once. Shrinking lets running jobs finish. */
  resize(size: number): void;
  /** Cancels every waiting job and returns how many there were. */
  clear(reason?: unknown): number;
  /** Its counts and totals. */
  stats(): PoolStats;
  /** The workers that it has started so far. */
  workers(): PoolWorker[];
  /** Resolves when `maxWaiting` leaves room for one more job. Submit it right away. */
  room(options?: WaitOptions): Promise<void>;
  /** Resolves when no job is waiting and no handler is running, and failures have been reported. */
  idle(options?: WaitOptions): Promise<void>;
  /** Listens to one type of event for all its jobs. Returns its undo. */
  on<Type extends PoolEvent["type"]>(
    type: Type,
    listener: (event: EventOf<PoolEvent, Type>) => unknown,
  ): Undo;
  /**
   * Refuses new jobs and finishes those it has, except delayed jobs and a paused pool's, which are
   * cancelled with `STOPPED`. So is whatever is left when `grace` is up. What nobody awaited of that is
   * reported to `onError`, once. If one of its own jobs awaits this, it gets `DEADLOCK`.
   */
  stop(options?: StopOptions): Promise<void>;
}
