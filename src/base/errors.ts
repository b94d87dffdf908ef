import { inspect } from "node:util";

/** The stable part of every jobwarden error: match on this, not on the message. */
export type ErrorCode =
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
JobwardenError.prototype.name = "JobwardenError";

/** Throw this from a handler to fail its job without using the remaining attempts. */
export class FatalError extends JobwardenError {
  constructor(message = "The job cannot succeed", options?: { cause?: unknown }) {
    super("FATAL", message, options);
  }
}
FatalError.prototype.name = "FatalError";

/** Whether `error` is one of ours with this code. */
export function hasCode(error: unknown, code: ErrorCode): error is JobwardenError {
  return error instanceof JobwardenError && error.code === code;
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

/** The words of anything that was thrown or given as a reason. */
export function messageOf(reason: unknown): string {
  if (reason instanceof Error) return reason.message || reason.name;
  return typeof reason === "string" ? reason : show(reason);
}

/** The error for a bad argument: it names the argument, what was expected and what came. */
export function invalid(name: string, expected: string, value: unknown): JobwardenError {
  return new JobwardenError("INVALID", `${name} must be ${expected}, got ${show(value)}`);
}

/** The error for an actor, worker or job that exited. The reason is its `cause`. */
export function exited(who: string, reason: unknown): JobwardenError {
  return new JobwardenError("EXITED", `${who} exited: ${messageOf(reason)}`, { cause: reason });
}

/** The error for a cancelled job. The reason is its `cause`, unless it already says it all. */
export function cancelled(reason: unknown): JobwardenError {
  if (hasCode(reason, "CANCELLED") || hasCode(reason, "STOPPED")) return reason;
  if (reason === undefined) return new JobwardenError("CANCELLED", "The job was cancelled");
  return new JobwardenError("CANCELLED", `The job was cancelled: ${messageOf(reason)}`, {
    cause: reason,
  });
}
