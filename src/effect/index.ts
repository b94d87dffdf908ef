// jobwarden/effect: pools, pipelines and the queue as Effects, Streams and Layers. Start at jobs.ts.
export { awaitJob, handler, perform, push } from "./jobs.js";
export { acquireQueue, enqueue, queueLayer, step } from "./queue.js";
export { acquire, layer } from "./resources.js";
export { through } from "./through.js";
