export * from "./job-data.js";
export * from "./store.js";
export * from "./worker-data.js";
