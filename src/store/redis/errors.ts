import { errorMessage, JobwardenError } from "../../base/index.js";
import { refuseNewerSchema } from "../failures.js";
import { SCHEMA_VERSION } from "./scripts.js";

/** Replies of a server that cannot serve now, but may soon, or in whose place another may. */
const PASSING =
  /^(LOADING|BUSY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|READONLY|NOREPLICAS|MISCONF|MOVED|ASK|EMPTIED|ERR max number)\b/;

/** The errors that JavaScript throws for a bug or a bad argument. Trying again does not help them. */
const BUGS = ["TypeError", "RangeError", "SyntaxError", "ReferenceError"];

/** What Redis replies to an argument above its limit, and what Node throws for a string above its own. */
const TOO_LARGE = /invalid bulk length|^Invalid string length|^Cannot create a string longer/;

/** What to say of a reply that has a known remedy. */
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

/** Our error for one that a call met. One of ioredis is not kept as the cause: it holds the command's arguments. */
export function explain(label: string, error: unknown): JobwardenError {
  if (error instanceof JobwardenError) return error;
  const { name, code, lastNodeError } = error as Error & { code?: string; lastNodeError?: Error };
  if (lastNodeError) return explain(label, lastNodeError);
  // A server that does not know a command quotes its arguments, which may be credentials.
  const words = ((error as Error).message || code || errorMessage(error)).replace(
    /, with args.*/s,
    "",
  );
  try {
    const found = /^NEWER (\d+)/.exec(words)?.[1] ?? 0;
    refuseNewerSchema(`The store in ${label}`, Number(found), SCHEMA_VERSION);
  } catch (newer) {
    return newer as JobwardenError;
  }
  if (TOO_LARGE.test(words)) {
    return new JobwardenError("TOO_LARGE", `A value is too large for ${label}: ${words}`);
  }
  if (BUGS.includes(name)) {
    const options = "command" in (error as Error) ? undefined : { cause: error };
    return new JobwardenError("STORE", `The store in ${label} met a ${name}: ${words}`, options);
  }
  if (name !== "ReplyError" || PASSING.test(words)) {
    return new JobwardenError("UNAVAILABLE", `${label} is unavailable: ${words}`);
  }
  const problem = PROBLEMS.find(([reply]) => reply.test(words))?.[1] ?? `refused a call: ${words}`;
  return new JobwardenError("STORE", `${label} ${problem}`);
}
