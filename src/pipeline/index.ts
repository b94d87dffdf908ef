// Pipelines: a chain of steps with a bounded buffer at each. An item enters through `run` or `push`
// (execution/), moves as an element.ts from one step's buffer to the next (steps/), and leaves to the
// run's loop or to its item-job.ts. Start at pipeline.ts, then execution/execution.ts.
export * from "./api.js";
export type {
  PipelineOptions,
  PushOptions,
  RunOptions,
  StageContext,
  StageOptions,
} from "./options.js";
export * from "./pipeline.js";
export * from "./stage-error.js";
