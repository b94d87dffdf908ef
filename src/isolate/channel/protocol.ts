import { errorMessage, JobwardenError } from "../../base/index.js";
import type { Notes } from "../../job/index.js";

/** What a runner needs to load its module. */
export interface Setup {
  readonly url: string;
  readonly init: string | undefined;
  readonly data: unknown;
}

/** A bit of a call's `flags`: the handler is given an input before its context. */
export const HAS_INPUT = 1;
/** A bit of a call's `flags`: the result will be stored, because the call runs a stored job. */
export const STORES_RESULT = 2;

/** The rest of a call's context, as JSON. A field that has its usual value is left out. */
export interface CallDetails {
  /** 0 stands for no limit. Usually 1. */
  attempts?: number;
  index?: number;
  /** Encoded. Usually there are none. */
  notes?: string;
  /** Set for a stored job, whose owner answers `bridge` requests. `jobs` is encoded. */
  stored?: { task: string; queue: string; jobs?: string };
}

/** A call as it is sent to a runner. `sequence` numbers the calls of that runner. */
export type CallFields = [
  sequence: number,
  name: string,
  id: string,
  attempt: number,
  flags: number,
  details: CallDetails | null,
  input?: unknown,
];

/**
 * A message from the parent to a runner. Errors and abort reasons are encoded with `encodeThrown`.
 */
export type ToChild =
  | [type: "setup", setup: Setup]
  | [type: "call", fields: CallFields]
  | [type: "calls", jsonListOfFields: string]
  | [type: "abort", sequence: number, reason: string]
  | [type: "bridgeResult", requestId: number, value: unknown]
  | [type: "bridgeError", requestId: number, error: string]
  | [type: "stop"];

/** A message from a runner to the parent. */
export type ToParent =
  | [type: "ready"]
  | [type: "cleaning"]
  | [type: "crashed", error: string]
  | [type: "started", sequence: number]
  | [type: "returned", sequence: number, value: unknown]
  | [type: "threw", sequence: number, error: string]
  | [type: "aborted", sequence: number, reason: string]
  | [type: "note", sequence: number, fields: Notes]
  | [type: "progress", sequence: number, percent: number]
  | [type: "bridge", sequence: number, requestId: number, method: string, args: unknown[]];

/** The error for a value that structured clone cannot copy. */
export function cloneError(what: string, cause: unknown): JobwardenError {
  const message = `${what} cannot be sent to another thread or process: ${errorMessage(cause)}`;
  return new JobwardenError("INVALID", message, { cause });
}
