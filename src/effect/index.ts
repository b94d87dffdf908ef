export { awaitJob, handler, perform, push } from "./jobs.js";
export { acquire, layer } from "./resources.js";
export { through } from "./through.js";
