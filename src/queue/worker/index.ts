// The durable worker. worker.ts is the core that every kind of worker shares; background.ts,
// foreground.ts and custom.ts each give it a list of loops. Start at background.ts.
// This folder is loaded when the first worker starts, because it is built on Effect.
export { startBackgroundWorker } from "./background.js";
export { startCustomWorker } from "./custom.js";
export { drainQueue, runGivenJob, runNextJob } from "./foreground.js";
export { WorkerCore, type WorkerKind } from "./worker.js";
