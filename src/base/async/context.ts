import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";

const atLoad = new AsyncResource("jobwarden");

/**
 * Runs internal work outside the async context of the code that triggered it. The work then has no
 * caller, and neither sees nor retains a request's `AsyncLocalStorage` values.
 */
export function detached<T>(work: () => T): T {
  return copyScope(atLoad).runInAsyncScope(work);
}

/**
 * Whether `enterWith` writes to the scope that it is called in. It does before Node 24, and there too with
 * `--no-async-context-frame`.
 */
const ARE_SCOPES_MUTABLE =
  Number.parseInt(process.versions.node, 10) < 24 || "kResourceStore" in new AsyncLocalStorage();

/** A scope with the same `AsyncLocalStorage` values, in which code cannot affect the next user of `scope`. */
export function copyScope(scope: AsyncResource): AsyncResource {
  return ARE_SCOPES_MUTABLE ? scope.runInAsyncScope(newScope) : scope;
}

function newScope(): AsyncResource {
  return new AsyncResource("jobwarden");
}
