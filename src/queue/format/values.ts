// The stored form of a job's result, errors and notes.
import { decode, encode, JobwardenError, record } from "../../base/index.js";
import type { Notes, Outcome } from "../../job/index.js";
import type { JobOutcome, Pairs, StoreFailure } from "../../store/index.js";
import { escapeKey, unescapeKey } from "./names.js";

/**
 * The most bytes that are stored of an error: of one that ended its job, of one that was followed by a
 * retry, and of the reason for a cancellation, which is copied to every job that the cancelled job made.
 */
export const MAX_ERROR_SIZE = { final: 64 * 1024, retried: 8 * 1024, reason: 8 * 1024 };

const STORE_FAILURES: Record<StoreFailure, string> = {
  EXPIRED: "expired before it could start",
  PARENT_FAILED: "has a parent that failed, was cancelled or was removed",
  WORKER_LOST: "lost its worker more often than maxLosses allows",
};

/** The value, error or cancellation reason of a job that has ended. */
export function decodeResult(job: Pick<JobOutcome, "id" | "result" | "failure">): unknown {
  const { id, result, failure } = job;
  if (!failure) return decode(result);
  return new JobwardenError(failure, `Job ${id} ${STORE_FAILURES[failure]}`);
}

/** How a job ended, or undefined if it has not. */
export function toOutcome(job: Omit<JobOutcome, "overdue">): Outcome<unknown> | undefined {
  const { status } = job;
  if (status === "finished") return { status, value: decodeResult(job) };
  if (status === "failed") return { status, error: decodeResult(job) };
  return status === "cancelled" ? { status, reason: decodeResult(job) } : undefined;
}

/** A change of notes as a store takes it. A null removes the note. */
export function encodeNotes(fields: Notes, maxSize: number): Array<[string, string | null]> {
  return Object.entries(record(fields, "note: fields")).map(([name, value]) => [
    escapeKey(name, "The name of a note"),
    encode(value ?? undefined, `The note "${name}"`, maxSize),
  ]);
}

/** Stored notes or steps as an object. */
export function decodeFields(pairs: Pairs): Notes {
  return Object.fromEntries(pairs.map(([name, json]) => [unescapeKey(name), decode(json)]));
}
