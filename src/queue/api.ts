import type { StopOptions } from "../actor/index.js";
import type { Duration, Undo } from "../base/index.js";
import type { Outcome } from "../job/index.js";
import type { Lock, LockInfo } from "./admin/locks.js";
import type { Repaired } from "./admin/repair.js";
import type { HourStats, QueueStats } from "./admin/stats.js";
import type { WorkerFilter, WorkerInfo } from "./admin/workers.js";
import type { QueueEvent, TaskEvent } from "./client/events.js";
import type { Batch, EnqueueBatchOptions, NewBatch } from "./enqueue/batch.js";
import type { Plan, Stored } from "./enqueue/workflow.js";
import type { StoredJob } from "./jobs/job-handle.js";
import type { RetryOptions } from "./jobs/mutations.js";
import type { JobFilter, JobList } from "./jobs/queries.js";
import type { ScheduleInfo } from "./schedules/schedule-info.js";
import type { ScheduleOptions } from "./schedules/schedules.js";
import type {
  EnqueueOptions,
  InputAndOptions,
  InputOf,
  ResultOf,
  TaskName,
  UntypedTasks,
} from "./tasks/task.js";
import type { CustomWorker, Drained, Worker } from "./worker/api.js";
import type { RegisterOptions, WorkOptions } from "./worker/options.js";

type JobOf<Task> = StoredJob<ResultOf<Task>, InputOf<Task>>;

/** Jobs that outlive the process. A promise resolves only once its write is committed. */
export interface Queue<Tasks = UntypedTasks> extends AsyncDisposable {
  /**
   * Stores a job. If its input or options are not valid, rejects with `INVALID` or `TOO_LARGE` and
   * writes nothing.
   */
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
  /** Makes one attempt at this job in this process, even if it is delayed or has ended. */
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
  /** Resumes from now. Ticks that fell in the pause get no jobs. */
  resumeSchedule(name: string): Promise<ScheduleInfo>;
  /** Deletes a schedule, and resolves to whether it existed. */
  removeSchedule(name: string): Promise<boolean>;

  /**
   * Takes the lock, or resolves to undefined if `limit` holders (default 1) already have it. A
   * duration of 0 only checks whether it is free.
   */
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
  /** Deletes every job, worker, lock, schedule and count, or only the locks. */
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
    listener: (event: NoInfer<TaskEvent<Tasks, Type>>) => unknown,
  ): Undo;
  /** Stops its workers, finishes its writes, rejects pending waits with `STOPPED` and closes the store. */
  close(options?: StopOptions): Promise<void>;
}

/** A queue whatever its tasks, for code that inspects or operates one and does not enqueue. */
export type AnyQueue = Omit<Queue, `enqueue${string}` | "workflow" | "schedule">;

/** The methods that run handlers. */
type RunMethod = "work" | "drain" | "runOne" | "run" | "register";

/** No queue has this property, so the compiler refuses the call and shows its name. */
type NeedsApp<App> = { "to run these tasks, createQueue needs the option app": App };

/** A queue's methods that run handlers, which compile only if they are told which `tasks` to run. */
type RunMethodsWithoutApp<App> = {
  [Name in RunMethod]: {
    (options: Parameters<Queue[Name]>[0] & { tasks: readonly string[] }): ReturnType<Queue[Name]>;
    (this: NeedsApp<App>, ...args: Parameters<Queue[Name]>): ReturnType<Queue[Name]>;
  };
};

/**
 * The type of a queue that was opened with the options named in `Given`. If a handler needs an `app` and none was
 * given, the queue can still enqueue, as a producer does, but running its tasks does not compile.
 */
export type CheckApp<Opened, Given, Needed> = "app" extends Given
  ? Opened
  : undefined extends Needed
    ? Opened
    : Omit<Opened, RunMethod> & RunMethodsWithoutApp<Needed>;
