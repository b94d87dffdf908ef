import { AsyncResource } from "node:async_hooks";

const atLoad = new AsyncResource("jobwarden");

/**
 * Runs internal work outside the async context of the code that triggered it. The work then has no
 * caller, and neither sees nor retains a request's `AsyncLocalStorage` values.
 */
export function detached<T>(work: () => T): T {
  return copyScope(atLoad).runInAsyncScope(work);
}

/**
 * A new scope with the same `AsyncLocalStorage` values. Before Node 24, `enterWith` writes to the scope
 * that it is called in, so code that must not affect the next user of a scope runs in a copy.
 */
export function copyScope(scope: AsyncResource): AsyncResource {
  return scope.runInAsyncScope(newScope);
}

function newScope(): AsyncResource {
  return new AsyncResource("jobwarden");
}
