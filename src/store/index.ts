// The `Store` interface, through which a queue keeps its jobs, with a folder for each implementation.
// Read store.ts first, and then rules/transitions.ts, which is the state machine of a stored job.
export * from "./job-data.js";
export * from "./store.js";
export * from "./worker-data.js";
