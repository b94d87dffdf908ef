import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";

const atLoad = new AsyncResource("jobwarden");
const { runInAsyncScope } = AsyncResource.prototype;

/**
 * Whether a scope keeps its `AsyncLocalStorage` values as ordinary properties, which `enterWith` overwrites.
 * That is so before Node 24, and later with `--no-async-context-frame`. Otherwise a scope never changes.
 */
const ARE_SCOPES_MUTABLE = "kResourceStore" in new AsyncLocalStorage();

/**
 * Runs `work` with the `AsyncLocalStorage` values of `scope`, in such a way that it cannot affect the next
 * user of that scope. Copying the properties costs a fifth as much as creating an `AsyncResource`.
 */
export function runInScope<This, Args extends unknown[], Result>(
  scope: AsyncResource,
  work: (this: This, ...args: Args) => Result,
  self?: This,
  ...args: Args
): Result {
  const own = ARE_SCOPES_MUTABLE ? { ...scope } : scope;
  return runInAsyncScope.call(own, work as () => Result, self, ...args) as Result;
}

/**
 * Runs internal work outside the async context of the code that triggered it. The work then has no
 * caller, and neither sees nor retains a request's `AsyncLocalStorage` values.
 */
export function detached<T>(work: () => T): T {
  return runInScope(atLoad, work);
}

/** A new scope with the same `AsyncLocalStorage` values, for code that runs in it again and again. */
export function copyScope(scope: AsyncResource): AsyncResource {
  return runInScope(scope, () => new AsyncResource("jobwarden"));
}
