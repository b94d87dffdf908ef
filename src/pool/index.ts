// The in-process pool. A job goes from submit.ts to scheduler.ts, which holds it in the backlog until
// supervisor.ts gives it to a worker.ts. Start at pool.ts.
export * from "./api.js";
export * from "./default-pool.js";
export * from "./embedded-pool.js";
export { refuseKeyDeadlock } from "./limits/key-deadlock.js";
export { RoomQueue } from "./limits/room-queue.js";
export * from "./options.js";
export * from "./pool.js";
export { PoolJob } from "./pool-job.js";
export type { Submission, SubmissionObserver } from "./submission.js";
export { beginHandlersAfter } from "./supervisor.js";
