// The AsyncLocalStorage that holds the current caller. Before Node 24, an enabled storage slows every
// promise in the process, so it is disabled again soon after the last caller's code has returned.
import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";
import { afterRealTime, ignore, now } from "../../base/index.js";

/**
 * For this many milliseconds after a failed caller's code has returned, jobs submitted in its async
 * context are still cancelled. That catches the other branches of a `Promise.all`. The period must
 * end, because a shared connection that the caller happened to open runs its listeners in the same
 * async context.
 */
export const OWNERSHIP_AFTER_FAILURE = 100;

export const callerStorage = new AsyncLocalStorage<unknown>();

/** How many callers have begun to run and have not returned. */
let runningCallers = 0;
/** Until this time, a caller that has failed still owns its async context. */
let ownedUntil = Number.NEGATIVE_INFINITY;
/** Whether a caller has begun since the last check. A busy pool has moments when none is running. */
let wasUsed = false;
let isEnabled = false;
let isCheckScheduled = false;

function scheduleCheck(): void {
  if (isCheckScheduled) return;
  isCheckScheduled = true;
  afterRealTime(OWNERSHIP_AFTER_FAILURE, disableIfUnused);
}

function disableIfUnused(): void {
  isCheckScheduled = false;
  const mayBeUsed = wasUsed || now() < ownedUntil;
  wasUsed = false;
  if (runningCallers > 0) return;
  if (mayBeUsed) return scheduleCheck();
  isEnabled = false;
  callerStorage.disable();
}

/** Enables the storage. It is disabled again unless a caller begins to run. */
export function enableCallerStorage(): void {
  if (isEnabled) return;
  isEnabled = true;
  callerStorage.run(callerStorage, ignore);
  scheduleCheck();
}

/** The current async context, for jobs to run in. */
export function captureScope(): AsyncResource {
  // Enabling the storage changes the shape of every later scope, which would undo V8's optimizations.
  enableCallerStorage();
  return new AsyncResource("jobwarden.job");
}

/** Keeps the storage enabled until the matching `callerReturned`. */
export function callerBegan(): void {
  runningCallers++;
  wasUsed = true;
}

/** `failedAt` is the present time, if the caller has failed. */
export function callerReturned(failedAt: number | undefined): void {
  if (failedAt !== undefined) ownedUntil = failedAt + OWNERSHIP_AFTER_FAILURE;
  if (--runningCallers === 0) scheduleCheck();
}
