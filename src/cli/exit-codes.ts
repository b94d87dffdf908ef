import { type ErrorCode, JobwardenError } from "../base/index.js";
import { formatErrorLine } from "./output/format.js";

/** The command's exit codes. Scripts depend on these numbers. */
export const EXIT = {
  ok: 0,
  jobFailed: 1,
  usage: 2,
  notFound: 3,
  conflict: 4,
  store: 5,
  gaveUp: 6,
  internal: 70,
} as const;

const BY_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID: EXIT.usage,
  TOO_LARGE: EXIT.usage,
  NOT_FOUND: EXIT.notFound,
  CONFLICT: EXIT.conflict,
  STORE: EXIT.store,
  UNAVAILABLE: EXIT.store,
  AWAIT_TIMEOUT: EXIT.gaveUp,
  STOPPED: EXIT.gaveUp,
};

/** The exit code for an error that ended a command. */
export function toExitCode(error: unknown): number {
  return (error instanceof JobwardenError && BY_CODE[error.code]) || EXIT.internal;
}

/** The error for a mistake in the user's arguments, input or tasks module. */
export function usageError(message: string): JobwardenError {
  return new JobwardenError("INVALID", message);
}

/**
 * Wraps an error from the user's code. Keeps its message and the stack frame that threw, and drops
 * the rest of the stack.
 */
export function userCodeError(what: string, error: unknown, remedy = ""): JobwardenError {
  const frames = error instanceof Error ? (error.stack?.split("\n") ?? []) : [];
  const location = frames.find(
    (line) => /^ +at .*\d/.test(line) && !/node:|node_modules/.test(line),
  );
  return usageError(
    [`${what}: ${formatErrorLine(error)}`, location, remedy].filter(Boolean).join("\n"),
  );
}

/**
 * Converts the error of a call that runs a task's schema or key function, which may throw anything
 * for a bad input.
 */
export function toInputError(task: string, error: unknown): JobwardenError {
  return error instanceof JobwardenError
    ? error
    : userCodeError(`The task "${task}" threw on an input`, error);
}
