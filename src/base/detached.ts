import { AsyncResource } from "node:async_hooks";

const atLoad = new AsyncResource("jobwarden");

/**
 * Runs our own work outside the async context of whoever happened to set it off, so that it has no
 * caller and neither sees nor retains a request's `AsyncLocalStorage` values.
 */
export function detached<T>(work: () => T): T {
  // Before Node 24, `AsyncLocalStorage.run` writes to the current resource: give it a spare one.
  return atLoad.runInAsyncScope(() => new AsyncResource("jobwarden").runInAsyncScope(work));
}
