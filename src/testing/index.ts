export { type ConformanceCheck, storeConformance } from "./conformance/index.js";
