// Converts the errors of the driver and the server, and decides which are worth a retry.
import { errorMessage, JobwardenError } from "../../base/index.js";
import { refuseNewerSchema } from "../open-errors.js";
import { SCHEMA_VERSION } from "./scripts.js";

/** Error replies that a retry may get past, on this server or on one that replaces it. */
const TRANSIENT_REPLIES =
  /^(LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|READONLY|NOREPLICAS|MISCONF|MOVED|ASK|EMPTIED|ERR max number)\b/;

/** The errors that JavaScript throws for a bug or a bad argument. Trying again does not help them. */
const PROGRAMMING_ERRORS = ["TypeError", "RangeError", "SyntaxError", "ReferenceError"];

/** What Redis replies to an argument above its limit, and what Node throws for a string above its own. */
const TOO_LARGE = /invalid bulk length|^Invalid string length|^Cannot create a string longer/;

/** Messages for the error replies that have a known remedy. */
const PROBLEMS: Array<[reply: RegExp, problem: string]> = [
  [/^OOM\b/, "has reached its maxmemory, so nothing was added. Remove jobs or raise the limit."],
  [
    /user_script:1: unexpected symbol near '#'|unknown command .hello/i,
    "is too old: the store needs Redis 7 or later, or Valkey",
  ],
  [
    /undeclared key/i,
    "forbids scripts to use keys that they do not declare, which the store needs",
  ],
];

/** Whether this is a reply after which the server closes the connection. */
export function isProtocolError(error: unknown): boolean {
  return errorMessage(error).startsWith("ERR Protocol error");
}

/** The error for a value that the server or Node cannot take. */
export function tooLargeError(label: string, reason: string): JobwardenError {
  return new JobwardenError("TOO_LARGE", `A value is too large for ${label}: ${reason}`);
}

/**
 * Converts an error from a call. An ioredis error is not kept as the cause, because it contains the
 * command's arguments.
 */
export function toStoreError(label: string, error: unknown): JobwardenError {
  if (error instanceof JobwardenError) return error;
  const { name, code, lastNodeError } = error as Error & { code?: string; lastNodeError?: Error };
  if (lastNodeError) return toStoreError(label, lastNodeError);
  // A server that does not know a command quotes its arguments, which may be credentials.
  const message = ((error as Error).message || code || errorMessage(error)).replace(
    /, with args.*/s,
    "",
  );
  try {
    const found = /^NEWER (\d+)/.exec(message)?.[1] ?? 0;
    refuseNewerSchema(`The store in ${label}`, Number(found), SCHEMA_VERSION);
  } catch (newer) {
    return newer as JobwardenError;
  }
  if (TOO_LARGE.test(message)) return tooLargeError(label, message);
  if (PROGRAMMING_ERRORS.includes(name)) {
    const options = "command" in (error as Error) ? undefined : { cause: error };
    return new JobwardenError("STORE", `The store in ${label} met a ${name}: ${message}`, options);
  }
  if (name !== "ReplyError" || TRANSIENT_REPLIES.test(message)) {
    return new JobwardenError("UNAVAILABLE", `${label} is unavailable: ${message}`);
  }
  const problem =
    PROBLEMS.find(([reply]) => reply.test(message))?.[1] ?? `refused a call: ${message}`;
  return new JobwardenError("STORE", `${label} ${problem}`);
}
