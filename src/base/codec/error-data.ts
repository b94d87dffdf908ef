import { FatalError, JobwardenError } from "../errors.js";
import { RetryAfterError } from "../retry-after.js";
import { inheritsFromError, readField } from "../type-guards.js";

/**
 * An error as plain data. `fields` holds its own properties, including `code`, `cause` and
 * `errors`.
 */
export interface ErrorData {
  name: string;
  message: string;
  stack: string | undefined;
  /** The nearest class that the other side is sure to have. */
  base: string;
  fields: Record<string, unknown>;
}

/** Subclasses come before the classes that they extend. */
const BASES: Record<string, { prototype: Error }> = {
  FatalError,
  RetryAfterError,
  JobwardenError,
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
};

/** Stands for a part of an error that throws when it is read. */
export const UNREADABLE = "[could not be read]";

const HIDDEN_FIELDS = ["cause", "errors"];

/** Converts an error to plain data, so that it can be sent to a thread or stored. */
export function errorToData(error: Error): ErrorData {
  const nonEnumerable = [...HIDDEN_FIELDS, "code"].filter((key) => key in error);
  const own = [...Object.keys(error), ...nonEnumerable];
  const keys = own.filter((key) => key !== "name" && key !== "message" && key !== "stack");
  const stack = readField(error, "stack");
  return {
    name: String(readField(error, "name") ?? "Error"),
    message: String(readField(error, "message") ?? ""),
    stack: typeof stack === "string" ? stack : undefined,
    base: Object.keys(BASES).find((name) => inheritsFromError(error, name)) ?? "Error",
    fields: Object.fromEntries(keys.map((key) => [key, describeField(error, key)])),
  };
}

/** A field's value, or `UNREADABLE` if its getter throws. */
export function describeField(object: object, key: string): unknown {
  try {
    return Reflect.get(object, key);
  } catch {
    return UNREADABLE;
  }
}

/** Rebuilds an error. A user's subclass comes back as its base class, with its name and fields. */
export function errorFromData({ name, message, stack, base, fields }: ErrorData): Error {
  const error = new Error(message);
  if (Object.hasOwn(BASES, base)) Object.setPrototypeOf(error, BASES[base]?.prototype ?? null);
  const define = (key: string, value: unknown, enumerable: boolean) =>
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  if (error.name !== name) define("name", name, false);
  define("stack", stack, false);
  for (const [key, value] of Object.entries(fields)) {
    define(key, value, !HIDDEN_FIELDS.includes(key));
  }
  return error;
}
