export type {
  ActorBody,
  ActorRef,
  ChildSpec,
  DownMessage,
  ExitMessage,
  Ref,
  RestartEvent,
  Self,
  Service,
  SpawnOptions,
  StopOptions,
  Supervisor,
  SupervisorOptions,
  TreeNode,
  WaitOptions,
} from "./actor/index.js";
export { spawn, supervise, whereis } from "./actor/index.js";
export type {
  Backoff,
  Duration,
  ErrorCode,
  Resolved,
  RetryAfterOptions,
  Undo,
} from "./base/index.js";
export { FatalError, JobwardenError, RetryAfterError } from "./base/index.js";
export type {
  Isolate,
  IsolateOptions,
  IsolateRunner,
  RunnerScope,
  RunnerScopeEvent,
} from "./isolate/index.js";
export { isolate, transfer } from "./isolate/index.js";
export type {
  Context,
  CreateJobOptions,
  FailedItem,
  Handler,
  Job,
  JobEvent,
  JobState,
  Middleware,
  Notes,
  Outcome,
} from "./job/index.js";
export { awaitMany, createJob, failedItem } from "./job/index.js";
export type {
  Pipeline,
  PipelineOptions,
  PipelineRun,
  PipelineStats,
  PushOptions,
  RunOptions,
  StageContext,
  StageOptions,
  StageStats,
} from "./pipeline/index.js";
export { pipeline, StageError } from "./pipeline/index.js";
export type {
  BatchOptions,
  BatchProgress,
  JobOptions,
  Pool,
  PoolEvent,
  PoolOptions,
  PoolStats,
  PoolWorker,
  Rate,
  StreamOptions,
} from "./pool/index.js";
export {
  asyncPerform,
  asyncPerformMany,
  createPool,
  defaultPool,
  perform,
  performMany,
} from "./pool/index.js";
