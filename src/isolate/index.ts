// Runs handlers in worker threads or child processes, called runners. Read isolate.ts first, then
// supervisor.ts and runner.ts. The code in child/ runs inside a runner.

export { transfer } from "./channel/transfer.js";
export type { RunnerScope, RunnerScopeEvent } from "./child/scope.js";
export { type Isolate, isolate } from "./isolate.js";
export type { IsolateOptions } from "./options.js";
export type { IsolateRunner } from "./runner.js";
