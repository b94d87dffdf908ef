import type { StopOptions } from "../actor/index.js";
import type { Duration, EventOf, Undo } from "../base/index.js";
import type { Outcome } from "../job/index.js";
import type { Store } from "../store/index.js";
import type { Batch, EnqueueBatchOptions, NewBatch } from "./batch.js";
import type { RetryOptions } from "./changes.js";
import type { QueueEvent } from "./events.js";
import type { JobFilter, JobList } from "./listing.js";
import type { Lock, LockInfo } from "./locks.js";
import type { Repaired } from "./repair.js";
import type { ScheduleInfo, ScheduleOptions } from "./schedules.js";
import type { HourStats, QueueStats } from "./stats.js";
import type { StoredJob } from "./stored-job.js";
import type {
  EnqueueOptions,
  GivenTasks,
  InputAndOptions,
  InputOf,
  ResultOf,
  TaskName,
  UntypedTasks,
} from "./task.js";
import type { CustomWorker } from "./worker/manual.js";
import type { RegisterOptions, WorkOptions } from "./worker/options.js";
import type { WorkerFilter, WorkerInfo } from "./worker/roster.js";
import type { Drained } from "./worker/staff.js";
import type { Worker } from "./worker/worker.js";
import type { Plan, Stored } from "./workflow.js";

/** Options of `createQueue`. */
export interface QueueOptions<Tasks = UntypedTasks, App = unknown> {
  /** A URL (`sqlite:`, `postgres://`, `redis://`, `memory:`) or a `Store`. Default: `"sqlite:jobwarden.db"`. */
  store?: string | Store | undefined;
  /** By name. Without them, any name can be enqueued and none can be run. */
  tasks?: GivenTasks<Tasks, App> | undefined;
  /** What handlers get as `ctx.app`. */
  app?: App;
  /** False makes a missing store `NOT_FOUND` instead of creating it. Default: true. */
  create?: boolean | undefined;
  /** The most bytes of one stored input, result, note or step. Default: 16 MiB. */
  maxSize?: number | undefined;
  /** How often idle workers and waiters look at the store. Default: 50 ms for SQLite and memory, else 500 ms. */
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

type JobOf<Task> = StoredJob<ResultOf<Task>, InputOf<Task>>;

/** Jobs that outlive the process. A promise resolves only once its write is committed. */
export interface Queue<Tasks = UntypedTasks> extends AsyncDisposable {
  /** Stores a job. Rejects with `INVALID` or `TOO_LARGE`, having written nothing, if it is not fit to run. */
  enqueue<Name extends TaskName<Tasks>>(
    task: Name,
    ...rest: InputAndOptions<InputOf<Tasks[Name]>, EnqueueOptions<InputOf<Tasks[Name]>>>
  ): Promise<JobOf<Tasks[Name]>>;
  /** Stores a job for each input, all or none. */
  enqueueMany<Name extends TaskName<Tasks>>(
    task: Name,
    inputs: Iterable<InputOf<Tasks[Name]>>,
    options?: EnqueueOptions<InputOf<Tasks[Name]>>,
  ): Promise<JobOf<Tasks[Name]>[]>;
  /** Like `enqueueMany`, and the jobs can be followed and cancelled as one. */
  enqueueBatch<Name extends TaskName<Tasks>>(
    task: Name,
    inputs: Iterable<InputOf<Tasks[Name]>>,
    options?: EnqueueBatchOptions<Tasks, InputOf<Tasks[Name]>>,
  ): Promise<NewBatch<ResultOf<Tasks[Name]>>>;
  /** Stores the graph that `build` plans, all or none. Gives what it returns, with handles for planned jobs. */
  workflow<const Shape>(
    build: (plan: Plan<Tasks>) => Shape,
    options?: Pick<EnqueueOptions, "transaction">,
  ): Promise<Stored<Shape>>;

  /** The job with this id, if it is stored. */
  job<Result = unknown>(id: string): Promise<StoredJob<Result> | undefined>;
  /** The batch with this id, if any of its jobs is stored. */
  batch<Result = unknown>(id: string): Promise<Batch<Result> | undefined>;
  /** Matching jobs, newest first, `limit` to a page (default 100). */
  jobs(filter?: JobFilter & { limit?: number | undefined }): JobList;
  /** Cancels every match that has not ended, and resolves to how many. */
  cancelMany(filter: JobFilter, reason?: unknown): Promise<number>;
  /** Retries every match that can be, and resolves to how many. Without `states` or `ids`, only failed jobs match. */
  retryMany(filter: JobFilter, options?: RetryOptions): Promise<number>;
  /** Removes every match that is not running, and resolves to how many. */
  removeMany(filter: JobFilter): Promise<number>;

  /** Starts a worker. */
  work(options?: WorkOptions): Promise<Worker>;
  /** Runs jobs, one at a time by default, until none is ready. Schedules that are due fire first. */
  drain(options?: WorkOptions): Promise<Drained>;
  /** Makes one attempt at the next job, if one is ready. */
  runOne(
    options?: RegisterOptions,
  ): Promise<{ job: StoredJob; outcome: Outcome<unknown> } | undefined>;
  /** Makes one attempt at this job, here and now, even if it is delayed or has ended. */
  run(id: string): Promise<Outcome<unknown>>;
  /** Registers a worker that you drive yourself. */
  register(options?: RegisterOptions): Promise<CustomWorker>;
  /** The workers of all processes, newest first. */
  workers(filter?: WorkerFilter): Promise<WorkerInfo[]>;
  /** Sends `jobs`, `spare`, `kill`, `stop` or your own command to these workers or all. Resolves to how many. */
  broadcast(
    command: string,
    args?: readonly unknown[],
    workerIds?: readonly string[],
  ): Promise<number>;

  /** Stores a schedule, or changes it. Its next run moves only if its timing has changed. */
  schedule(name: string, options: ScheduleOptions<Tasks>): Promise<ScheduleInfo>;
  /** Every schedule, by name. */
  schedules(): Promise<ScheduleInfo[]>;
  pauseSchedule(name: string): Promise<ScheduleInfo>;
  /** Goes on from now: the ticks of the pause get no jobs. */
  resumeSchedule(name: string): Promise<ScheduleInfo>;
  /** Resolves to whether there was one. */
  removeSchedule(name: string): Promise<boolean>;

  /** Takes a lock that `limit` holders (default 1) may share, unless they all do. Duration 0 only asks. */
  lock(
    name: string,
    duration: Duration,
    options?: { limit?: number | undefined },
  ): Promise<Lock | undefined>;
  /** Releases every hold on a lock, whoever has it, and resolves to how many. */
  unlock(name: string): Promise<number>;
  locks(filter?: { names?: readonly string[] | undefined }): Promise<LockInfo[]>;

  /** Keeps every worker from claiming jobs of a queue (default `"default"`). Running ones go on. */
  pause(queue?: string): Promise<void>;
  /** Undoes `pause`. */
  resume(queue?: string): Promise<void>;
  /** Removes the waiting jobs of a queue (default `"default"`), and resolves to how many. */
  clear(queue?: string): Promise<number>;
  /** Forgets every job, worker, lock, schedule and count, or only the locks. */
  reset(what: "all" | "locks"): Promise<void>;
  stats(): Promise<QueueStats>;
  /** The last 24 hours, the current one last. */
  history(): Promise<HourStats[]>;
  /** Takes jobs back from lost workers, fails expired jobs and prunes old ones. Workers do this by themselves. */
  repair(): Promise<Repaired>;
  /** Whether the store answers within 5 seconds, and this process's workers can claim their tasks. Never rejects. */
  health(): Promise<{ ok: boolean; problems: string[] }>;
  /** Listens to one type of event, for what this process does. Returns its undo. */
  on<Type extends QueueEvent["type"]>(
    type: Type,
    listener: (event: EventOf<QueueEvent, Type>) => unknown,
  ): Undo;
  /** Stops its workers, finishes its writes, rejects pending waits with `STOPPED` and closes the store. */
  close(options?: StopOptions): Promise<void>;
}

/** A queue whatever its tasks, for code that inspects or operates one and does not enqueue. */
export type AnyQueue = Omit<Queue, `enqueue${string}` | "workflow" | "schedule">;
