export type { RunnerScope, RunnerScopeEvent } from "./child/scope.js";
export { isolate } from "./create-isolate.js";
export type { Isolate } from "./isolate.js";
export type { IsolateOptions } from "./options.js";
export type { IsolateRunner } from "./runner.js";
export { transfer } from "./transfer.js";
