export * from "./pipeline.js";
export type { PipelineOptions, PushOptions, RunOptions, StageOptions } from "./options.js";
export type { Pipeline, PipelineRun, PipelineStats, Reply, Shape } from "./api.js";
export type { StageStats } from "./steps/stage.js";
export * from "./stage-error.js";
