// `instanceof` fails for a value from another realm (Jest, `node:vm`), from another copy of a package,
// and when a global has been replaced (Bluebird, fake timers). The tests here hold in all those cases.
import { types } from "node:util";

/** The constructor of the promises that async functions return, whatever the global `Promise` is. */
export const NativePromise = (async () => {})().constructor as PromiseConstructor;

/** Whether a value is an object, and not null. */
export function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

/** Whether a value is an object or function that has methods of all these names. */
export function hasMethods(value: unknown, ...names: PropertyKey[]): boolean {
  const canHaveMethods = isObject(value) || typeof value === "function";
  return canHaveMethods && names.every((name) => typeof Reflect.get(value, name) === "function");
}

/** Whether a value is an object literal or has no prototype. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (!isObject(value)) return false;
  const prototype = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Whether a value inherits from the error class of this name, such as `"TypeError"`. */
export function inheritsFromError(value: unknown, className: string): boolean {
  if (!isObject(value)) return false;
  for (let next = Object.getPrototypeOf(value); next; next = Object.getPrototypeOf(next)) {
    if (Object.getOwnPropertyDescriptor(next, "name")?.value === className) return true;
  }
  return false;
}

/** Whether a value is an `Error`. */
export function isError(value: unknown): value is Error {
  return inheritsFromError(value, "Error");
}

/** Whether a value is a `Date`. */
export const isDate = types.isDate;

/** Whether a value is a `URL`. */
export function isUrl(value: unknown): value is URL {
  return Object.prototype.toString.call(value) === "[object URL]";
}

/** Whether a value is an `AbortSignal`. */
export function isAbortSignal(value: unknown): value is AbortSignal {
  return (
    hasMethods(value, "addEventListener", "removeEventListener") &&
    typeof (value as AbortSignal).aborted === "boolean"
  );
}

/** Whether `await` would wait for this value. */
export function isThenable<T>(value: T | PromiseLike<T>): value is PromiseLike<T> {
  return typeof (value as { then?: unknown } | null | undefined)?.then === "function";
}

/** A field of something that was thrown, or undefined if its getter throws. */
export function readField(object: object, key: string): unknown {
  try {
    return Reflect.get(object, key);
  } catch {
    return undefined;
  }
}
