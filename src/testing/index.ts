// `jobwarden/testing`: a queue for an application's tests, and the checks that every store must pass.
// Read test-queue.ts for the first, and conformance/index.ts for the second.
export { type ConformanceCheck, storeConformance } from "./conformance/index.js";
export {
  createTestQueue,
  type TestClock,
  type TestQueue,
  type TestQueueOptions,
} from "./test-queue.js";
