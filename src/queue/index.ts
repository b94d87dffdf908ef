export type { ChildJob, ParentJob } from "../job/index.js";
export type { Store } from "../store/index.js";
export type { Batch, EnqueueBatchOptions, NewBatch } from "./batch.js";
export type { RetryOptions } from "./changes.js";
export { createQueue } from "./create-queue.js";
export type { QueueEvent } from "./events.js";
export type { JobInfo } from "./job-info.js";
export type { JobFilter, JobList, JobPage } from "./listing.js";
export type { Lock, LockInfo } from "./locks.js";
export type { Queue, QueueOptions } from "./queue.js";
export type { ScheduleInfo, ScheduleOptions } from "./schedules.js";
export type { HourStats, JobCounts, QueueStats } from "./stats.js";
export type { StoredJob } from "./stored-job.js";
export {
  defineTask,
  type EnqueueOptions,
  type TaskContext,
  type TaskDefinition,
  type TaskMap,
  type UntypedTasks,
} from "./task.js";
export type { CustomWorker, DequeuedJob, DequeueOptions } from "./worker/manual.js";
export type { RegisterOptions, WorkOptions } from "./worker/options.js";
export type { WorkerFilter, WorkerInfo } from "./worker/roster.js";
export type { Worker, WorkerStats } from "./worker/worker.js";
export type { PlannedJob } from "./workflow.js";
