import type { Service, StopOptions } from "../../actor/index.js";
import type { Duration } from "../../base/index.js";
import type { Outcome } from "../../job/index.js";

/** A worker's slots now, and its totals since it started. */
export interface WorkerStats {
  concurrency: number;
  spare: number;
  running: number;
  finished: number;
  failed: number;
  /** Failed or postponed attempts that will be followed by another. */
  retried: number;
  /** Attempts that it has recorded per second, over the last five seconds. */
  jobsPerSecond: number;
}

/** How a worker's attempts at one task have ended lately. */
export interface RecentAttempts {
  task: string;
  /** The milliseconds that the counts cover: about five minutes, or less for a new worker. */
  period: number;
  finished: number;
  /** Failed attempts that failed their job. */
  failed: number;
  /** Failed attempts that will be followed by another. */
  retried: number;
  /** Attempts that a `RetryAfterError` ended at no cost. */
  postponed: number;
  /** The milliseconds that all these attempts ran, added up. */
  runTime: number;
}

/** Claims stored jobs and runs them. It holds the process open until it is stopped. */
export interface Worker extends Service {
  /** Its id in the store, as `queue.workers()` and `broadcast` know it. */
  readonly id: string;
  /** Changes how many jobs run at once. 0 pauses it; running jobs go on. */
  resize(concurrency: number): void;
  stats(): WorkerStats;
  /**
   * Claims no more and lets its jobs end. When `grace` is up they are aborted and can be claimed again at
   * once, with no attempt spent. `grace: 0` stops now.
   */
  stop(options?: StopOptions): Promise<void>;
}

/** The attempts that a `drain` recorded. */
export type Drained = Pick<WorkerStats, "finished" | "failed" | "retried">;

/** Options of `dequeue`. */
export interface DequeueOptions {
  /** How long to wait for a job. Default: 0. */
  wait?: Duration | undefined;
  /** Ends the wait, rejecting with its reason. */
  signal?: AbortSignal | undefined;
  /** Only this job, whatever its queue. */
  id?: string | undefined;
  /** Default: the worker's. */
  queues?: readonly string[] | undefined;
  /** Only jobs of at least this priority. Default: any. */
  minPriority?: number | undefined;
}

/** A job that a custom worker has claimed. It stays running until it is started, finished or failed. */
export interface DequeuedJob {
  readonly id: string;
  readonly task: string;
  readonly input: unknown;
  readonly attempt: number;
  /** Aborts if the job is cancelled or taken from this worker. */
  readonly signal: AbortSignal;
  /** The child process that it is running in, if its handler comes from `isolate`. */
  readonly pid: number | undefined;
  /** Runs its handler and gives the value or the error. Records nothing: call `finish` or `fail`. */
  execute(): Promise<unknown>;
  /** Runs its handler and records the outcome, and then resolves to that. */
  start(): Promise<Outcome<unknown>>;
  /** Records a result. Resolves to false if the job was no longer this worker's to end. */
  finish(result?: unknown): Promise<boolean>;
  /** Records a failed attempt, after which retries apply. Resolves as `finish` does. */
  fail(error?: unknown): Promise<boolean>;
  /** Sends a signal to its child process. Returns false if it is not running in one. */
  sendSignal(signal: NodeJS.Signals): boolean;
}

/**
 * A registered worker that claims only when asked. It sends heartbeats and handles commands by
 * itself.
 */
export interface CustomWorker extends Service {
  /** Its id in the store. */
  readonly id: string;
  /** Claims the next job, if there is one within `wait`. */
  dequeue(options?: DequeueOptions): Promise<DequeuedJob | undefined>;
  /** Leaves the store at once. Jobs that it still has can be claimed again, with no attempt spent. */
  unregister(): Promise<void>;
}
