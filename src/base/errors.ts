import { inspect } from "node:util";
import { inheritsFromError, isError, readField } from "./type-guards.js";

/** The stable part of every jobwarden error: match on this, not on the message. */
export type ErrorCode =
  | "ABANDONED"
  | "AWAIT_TIMEOUT"
  | "CANCELLED"
  | "CONFLICT"
  | "DEADLOCK"
  | "EXITED"
  | "EXPIRED"
  | "FATAL"
  | "FULL"
  | "INVALID"
  | "JOB_TIMEOUT"
  | "NOT_FOUND"
  | "PARENT_FAILED"
  | "RESTART_LIMIT"
  | "RETRY_AFTER"
  | "STAGE_FAILED"
  | "STOPPED"
  | "STORE"
  | "TOO_LARGE"
  | "UNAVAILABLE"
  | "WORKER_LOST";

/** The base of every error that jobwarden raises. A handler's own errors are never wrapped in it. */
export class JobwardenError extends Error {
  /** What went wrong, as a word that stays the same between releases. */
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}
nameErrorClass(JobwardenError, "JobwardenError");

/** Names one of our error classes, and makes `instanceof` hold for its errors from any copy of jobwarden. */
export function nameErrorClass(errorClass: { prototype: Error }, name: string): void {
  errorClass.prototype.name = name;
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: { prototype: Error }, value: unknown): boolean {
      // A user's subclass inherits this method, and needs the ordinary test.
      if (this === errorClass) return inheritsFromError(value, name);
      return Object.prototype.isPrototypeOf.call(this.prototype, value as object);
    },
  });
}

/** Throw this from a handler to fail its job without using the remaining attempts. */
export class FatalError extends JobwardenError {
  constructor(message = "The job cannot succeed", options?: { cause?: unknown }) {
    super("FATAL", message, options);
  }
}
nameErrorClass(FatalError, "FatalError");

/** Whether `error` is one of ours with this code. */
export function hasCode(error: unknown, code: ErrorCode): error is JobwardenError {
  return error instanceof JobwardenError && error.code === code;
}

/** Whether `error` only says that work was cancelled, or that its service has stopped. */
export function isCancellation(error: unknown): error is JobwardenError {
  return hasCode(error, "CANCELLED") || hasCode(error, "STOPPED");
}

/** A short rendering of any value, for a message. */
export function show(value: unknown): string {
  return inspect(value, {
    depth: 1,
    breakLength: Number.POSITIVE_INFINITY,
    maxArrayLength: 5,
    maxStringLength: 60,
  });
}

/** The message of anything that was thrown or given as a reason. */
export function errorMessage(reason: unknown): string {
  if (isError(reason)) return String(readField(reason, "message") || readField(reason, "name"));
  return typeof reason === "string" ? reason : show(reason);
}

/** The error for a bad argument: it names the argument, what was expected and what came. */
export function invalid(name: string, expected: string, value: unknown): JobwardenError {
  return new JobwardenError("INVALID", `${name} must be ${expected}, got ${show(value)}`);
}

/** The error for an actor, worker or job that exited. The reason is its `cause`. */
export function exited(who: string, reason: unknown): JobwardenError {
  return new JobwardenError("EXITED", `${who} exited: ${errorMessage(reason)}`, { cause: reason });
}

/**
 * The error for a cancelled job, with the reason as its `cause`. A reason that is already such an
 * error is returned as it is.
 */
export function cancelled(reason: unknown): JobwardenError {
  if (isCancellation(reason)) return reason;
  if (reason === undefined) return new JobwardenError("CANCELLED", "The job was cancelled");
  return new JobwardenError("CANCELLED", `The job was cancelled: ${errorMessage(reason)}`, {
    cause: reason,
  });
}

/** A count with its noun, for a message: `1 job`, `2 jobs`. */
export function plural(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
