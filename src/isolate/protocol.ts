import { errorMessage, JobwardenError } from "../base/index.js";
import type { Notes } from "../job/index.js";

/** What a runner needs to load its module. */
export interface Setup {
  readonly url: string;
  readonly init: string | undefined;
  readonly data: unknown;
}

/** A bit of a call's `flags`: the handler is given an input before its context. */
export const HAS_INPUT = 1;
/** A bit of a call's `flags`: the job's owner answers `bridge` requests. */
export const HAS_BRIDGE = 2;
/** A bit of a call's `flags`: its result is that of a stored job. */
export const STORES_RESULT = 4;

/** One call. Its ticket numbers it within its runner. */
export type CallFields = [
  ticket: number,
  name: string,
  id: string,
  attempt: number,
  flags: number,
  input?: unknown,
];

/** A message from the parent. Whatever was thrown travels as `encodeThrown` gives it. */
export type ToChild =
  | [type: "setup", setup: Setup]
  | [type: "call", fields: CallFields]
  | [type: "calls", jsonListOfFields: string]
  | [type: "abort", ticket: number, reason: string]
  | [type: "answered", request: number, value: unknown]
  | [type: "refused", request: number, error: string]
  | [type: "stop"];

/** A message from a runner. */
export type ToParent =
  | [type: "ready"]
  | [type: "cleaning"]
  | [type: "crashed", error: string]
  | [type: "started", ticket: number]
  | [type: "returned", ticket: number, value: unknown]
  | [type: "threw", ticket: number, error: string]
  | [type: "aborted", ticket: number, reason: string]
  | [type: "note", ticket: number, fields: Notes]
  | [type: "progress", ticket: number, percent: number]
  | [type: "bridge", ticket: number, request: number, method: string, args: unknown[]];

/** The error for a value that structured clone refused. */
export function uncloneable(what: string, cause: unknown): JobwardenError {
  const message = `${what} cannot be sent to another thread or process: ${errorMessage(cause)}`;
  return new JobwardenError("INVALID", message, { cause });
}
