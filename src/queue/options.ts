import {
  anything,
  type Check,
  callback,
  checkThat,
  type Duration,
  duration,
  flag,
  invalid,
  JobwardenError,
  MAX_SIZE,
  period,
  readOptions,
  record,
  wholeNumber,
} from "../base/index.js";
import { type Middleware, middlewareList } from "../job/index.js";
import type { Store } from "../store/index.js";
import type { GivenTasks } from "./tasks/inference.js";
import type { MiddlewareContext, UntypedTasks } from "./tasks/task.js";

/** Options of `createQueue`. `Schemas` and `Inputs` only serve type inference: leave them out. */
export interface QueueOptions<
  Tasks = UntypedTasks,
  App = unknown,
  Schemas = unknown,
  Inputs = unknown,
> {
  /** A URL (`sqlite:`, `postgres://`, `redis://`, `memory:`) or a `Store`. Default: `"sqlite:jobwarden.db"`. */
  store?: string | Store | undefined;
  /** By name. Without them, any name can be enqueued and none can be run. */
  tasks?: GivenTasks<Tasks, App, Schemas, Inputs> | undefined;
  /** What handlers get as `ctx.app`. */
  app?: App;
  /** Wraps each attempt of every task, in this process. The first is outermost. Default: none. */
  middleware?: ReadonlyArray<Middleware<MiddlewareContext<NoInfer<App>>>> | undefined;
  /** False makes a missing store `NOT_FOUND` instead of creating it. Default: true. */
  create?: boolean | undefined;
  /**
   * False never creates or changes the store's schema, and refuses one that is not up to date. Run
   * `jobwarden migrate` as a step of your deployment instead. Default: true.
   */
  migrate?: boolean | undefined;
  /** The most bytes of one stored input, result, note or step. Default: 16 MiB. */
  maxSize?: number | undefined;
  /**
   * How often idle workers and pending waits poll the store. Default: 50 ms for SQLite and memory,
   * else 500 ms.
   */
  pollInterval?: Duration | undefined;
  /** How long a call keeps trying while the store is unavailable. Default: 30 seconds. */
  retryFor?: Duration | undefined;
  /** How long ended jobs are kept. Default: finished and cancelled for 2 days, failed for ever. */
  retention?:
    | Partial<Record<"finished" | "failed" | "cancelled", Duration | undefined>>
    | undefined;
  /** Gets the errors that have no caller, such as a worker's. Failed jobs are stored instead. Default: printed. */
  onError?: ((error: unknown) => unknown) | undefined;
}

/** A queue's options, checked and with their defaults. */
export interface QueueSettings {
  readonly app: unknown;
  readonly maxSize: number;
  readonly pollInterval: number;
  readonly retryFor: number;
  readonly retention: Record<"finished" | "failed" | "cancelled", number>;
  readonly onError: ((error: unknown) => unknown) | undefined;
  /** Set for a test queue, which stores a job at once whatever its `transaction` is. */
  readonly ignoresTransactions?: boolean | undefined;
}

const TWO_DAYS = 2 * 86_400_000;

const DEFAULT_RETENTION = {
  finished: TWO_DAYS,
  cancelled: TWO_DAYS,
  failed: Number.POSITIVE_INFINITY,
};

const retention: Check<QueueSettings["retention"]> = (value, what) => ({
  ...DEFAULT_RETENTION,
  ...readOptions(what, value, { finished: duration, failed: duration, cancelled: duration }),
});

const queueChecks = {
  store: checkThat<string | Store>(
    "a URL or a Store (await the function that opens it)",
    (value) => typeof value === "string" || typeof (value as Store | null)?.exchange === "function",
  ),
  tasks: record,
  app: anything,
  middleware: middlewareList,
  create: flag,
  migrate: flag,
  maxSize: wholeNumber(1),
  pollInterval: period,
  retryFor: duration,
  retention,
  onError: callback<(error: unknown) => unknown>,
};

/** Checks `QueueOptions`. */
export function readQueueOptions(options: object | undefined) {
  const read = readOptions("createQueue", options, queueChecks);
  if (options && "store" in options && options.store === undefined) {
    // An environment variable that is not set must not send jobs to a local file unnoticed.
    throw invalid("createQueue: store", "a URL or a Store, or be left out for SQLite", undefined);
  }
  if (read.migrate === false && typeof read.store === "object") {
    const remedy = "Give it to the function that opens the store, such as postgresStore";
    throw new JobwardenError("INVALID", `createQueue: migrate needs a URL as store. ${remedy}.`);
  }
  return read;
}

/** Fills in the defaults, one of which depends on the store. */
export function toSettings(read: ReturnType<typeof readQueueOptions>, store: Store): QueueSettings {
  return {
    app: read.app,
    maxSize: read.maxSize ?? MAX_SIZE,
    pollInterval: read.pollInterval ?? (store.isLocal ? 50 : 500),
    retryFor: read.retryFor ?? 30_000,
    retention: read.retention ?? DEFAULT_RETENTION,
    onError: read.onError,
  };
}
