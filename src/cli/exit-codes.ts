import { type ErrorCode, JobwardenError } from "../base/index.js";
import { errorLine } from "./text.js";

/** What the command exits with. Scripts depend on these numbers. */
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
export function exitCodeOf(error: unknown): number {
  return (error instanceof JobwardenError && BY_CODE[error.code]) || EXIT.internal;
}

/** The error for something that the user typed or wrote. */
export function mistake(message: string): JobwardenError {
  return new JobwardenError("INVALID", message);
}

/** A failure of the user's code: its message and the place that threw, without the rest of the stack. */
export function userFailure(what: string, error: unknown, remedy = ""): JobwardenError {
  const frames = error instanceof Error ? (error.stack?.split("\n") ?? []) : [];
  const place = frames.find((line) => /^ +at .*\d/.test(line) && !/node:|node_modules/.test(line));
  return mistake([`${what}: ${errorLine(error)}`, place, remedy].filter(Boolean).join("\n"));
}

/** For a call that runs a task's schema or key function, which may throw anything at a bad input. */
export function inputFailure(task: string, error: unknown): JobwardenError {
  return error instanceof JobwardenError
    ? error
    : userFailure(`The task "${task}" threw on an input`, error);
}
