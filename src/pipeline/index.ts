export * from "./create-pipeline.js";
export type { PipelineOptions, PushOptions, RunOptions, StageOptions } from "./options.js";
export type { Pipeline, PipelineRun, PipelineStats, Reply, Shape } from "./pipeline.js";
export type { StageStats } from "./stage.js";
export * from "./stage-error.js";
