// The durable queue: jobwarden/queue. Start at queue.ts, which ties the folders together. A job goes
// from enqueue/ through client/ into the store, and from there to worker/. jobs/ reads and awaits it.
export type { BatchedJob, ChildJob, ParentJob } from "../job/index.js";
// `Store`, and the data that crosses it, for those who write one.
export type {
  Claim,
  ClaimedJob,
  ClaimRequest,
  Command,
  Exchanged,
  Heartbeat,
  Hint,
  HourRecord,
  Inserted,
  Insertion,
  JobFilter as StoreFilter,
  JobOutcome,
  JobRecord,
  JobStatus,
  JobUpdate,
  LockRecord,
  NewJob,
  Refusal,
  Report,
  RetryChange,
  ScheduleRecord,
  Store,
  StoreEnding,
  StoreOptions,
  StoreStats,
  WorkerRecord,
} from "../store/index.js";
export type { Lock, LockInfo } from "./admin/locks.js";
export type { Repaired } from "./admin/repair.js";
export type { HourStats, JobCounts, QueueStats } from "./admin/stats.js";
export type { WorkerFilter, WorkerInfo } from "./admin/workers.js";
export type { AnyQueue, Queue } from "./api.js";
export type { QueueEvent } from "./client/events.js";
export type { Batch, EnqueueBatchOptions, NewBatch } from "./enqueue/batch.js";
export type { Plan, PlannedJob } from "./enqueue/workflow.js";
export type { Awaiting } from "./format/waits.js";
export type { StoredJob } from "./jobs/job-handle.js";
export type { JobInfo } from "./jobs/job-info.js";
export type { RetryOptions } from "./jobs/mutations.js";
export type { JobFilter, JobList, JobPage } from "./jobs/queries.js";
export type { QueueOptions } from "./options.js";
export { createQueue } from "./queue.js";
export type { ScheduleInfo } from "./schedules/schedule-info.js";
export type { ScheduleOptions } from "./schedules/schedules.js";
export {
  defineTask,
  type EnqueueOptions,
  type InputOf,
  type MiddlewareContext,
  type ResultOf,
  type RunManyContext,
  type StoredJobOptions,
  type TaskContext,
  type TaskDefinition,
  type TaskMap,
  type TaskMapOf,
  type UntypedTasks,
} from "./tasks/task.js";
export type {
  CustomWorker,
  DequeuedJob,
  DequeueOptions,
  Drained,
  RecentAttempts,
  Worker,
  WorkerStats,
} from "./worker/api.js";
export type { RegisterOptions, WorkOptions } from "./worker/options.js";
