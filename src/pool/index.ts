export * from "../job/proxy.js";
export * from "./api.js";
export * from "./default-pool.js";
export * from "./embedded-pool.js";
export * from "./options.js";
export * from "./pool.js";
export type { PoolWorker } from "./worker.js";
