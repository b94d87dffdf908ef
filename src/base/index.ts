// What every other folder builds on: errors, option checks, the codec for stored values, timers and
// collections. Nothing here knows about jobs. Start at errors.ts and options/checks.ts.
export * from "./async/abort.js";
export { currentClock, now, realNow } from "./async/clock.js";
export * from "./async/context.js";
export * from "./async/event-loop.js";
export { afterRealTime, MAX_TIMEOUT, nextTurn } from "./async/fake-timers.js";
export * from "./async/serial-queue.js";
export * from "./async/timer-queue.js";
export * from "./async/timers.js";
export * from "./async/trampoline.js";
export * from "./codec/decode.js";
export { type Encoded, encode, MAX_SIZE } from "./codec/encode.js";
export * from "./codec/encode-result.js";
export * from "./codec/encode-thrown.js";
export * from "./collections/chunks.js";
export * from "./collections/heap.js";
export * from "./collections/list.js";
export * from "./effects.js";
export * from "./embedded-files.js";
export * from "./emitter.js";
export * from "./errors.js";
export * from "./options/backoff.js";
export * from "./options/checks.js";
export * from "./options/duration.js";
export * from "./package-path.js";
export * from "./report.js";
export * from "./tsx.js";
export * from "./type-guards.js";
