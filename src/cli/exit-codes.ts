import { type ErrorCode, JobwardenError } from "../base/index.js";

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
