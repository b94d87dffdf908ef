// Processes in the OTP sense: identity, links, monitors, mailboxes and supervisors. Also callers, which
// own the jobs that they submit, and waits. Start at process.ts, then supervisor/supervisor.ts.
export * from "./actor.js";
export * from "./caller/caller.js";
export * from "./caller/caller-link.js";
export { captureScope } from "./caller/caller-storage.js";
export * from "./caller/current-caller.js";
export * from "./cleanup-tracker.js";
export * from "./failure.js";
export * from "./foreign.js";
export * from "./named-process.js";
export * from "./process.js";
export * from "./registry.js";
export * from "./service.js";
export type * from "./supervisor/api.js";
export type { ChildSpec } from "./supervisor/child-spec.js";
export * from "./supervisor/restart-event.js";
export * from "./supervisor/restart-policy.js";
export * from "./supervisor/supervisor.js";
export type { TreeNode } from "./tree.js";
export type { Blocker } from "./wait/deadlock.js";
export * from "./wait/idle.js";
export * from "./wait/wait.js";
