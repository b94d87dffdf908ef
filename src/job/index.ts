// One job, wherever it runs: the job actor, the proxy between its caller and its worker, one attempt at
// it, and the slot that the attempt occupies. Start at job-actor.ts, then proxy.ts and attempt.ts.
export * from "./attempt.js";
export * from "./await/await-many.js";
export * from "./context/context.js";
export * from "./context/notes.js";
export * from "./context/remote.js";
export * from "./context/stored-context.js";
export * from "./failed-item.js";
export * from "./job.js";
export * from "./job-actor.js";
export * from "./known-tasks.js";
export * from "./middleware.js";
export * from "./named-job.js";
export * from "./options.js";
export * from "./proxy.js";
export * from "./slots.js";
export * from "./source/result-iterator.js";
export * from "./source/source-reader.js";
export * from "./stop-report.js";
