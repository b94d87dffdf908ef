export { type ConformanceCheck, storeConformance } from "./conformance/index.js";
export {
  createTestQueue,
  type TestClock,
  type TestQueue,
  type TestQueueOptions,
} from "./test-queue.js";
