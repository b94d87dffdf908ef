import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";

const atLoad = new AsyncResource("jobwarden");
const { runInAsyncScope } = AsyncResource.prototype;

/**
 * Node's internal method that passes a storage's value on to a new scope. It exists where `enterWith` changes
 * the current scope: before Node 24, and later with `--no-async-context-frame`. Otherwise a scope never changes.
 */
const propagate: ((to: object, from: object) => void) | undefined = Reflect.get(
  AsyncLocalStorage.prototype,
  "_propagate",
);

/** Whether each value is a property of the scope itself. Some releases of Node keep them in a nested object. */
function areValuesProperties(): boolean {
  const key = Symbol();
  const scope = {};
  propagate?.call({ enabled: true, kResourceStore: key }, scope, { [key]: true });
  return key in scope;
}

/** Copying the properties costs a fifth as much as creating an `AsyncResource`. */
const CAN_COPY_PROPERTIES = areValuesProperties();

/** Runs `work` with the `AsyncLocalStorage` values of `scope`, in such a way that it cannot affect the next user of that scope. */
export function runInScope<This, Args extends unknown[], Result>(
  scope: AsyncResource,
  work: (this: This, ...args: Args) => Result,
  self?: This,
  ...args: Args
): Result {
  let own: object = scope;
  if (CAN_COPY_PROPERTIES) own = { ...scope };
  else if (propagate) own = copyScope(scope);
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
  return runInAsyncScope.call(scope, () => new AsyncResource("jobwarden")) as AsyncResource;
}
