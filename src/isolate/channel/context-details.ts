// The parts of a handler's context that travel to a runner as `CallDetails`.
import { decode, encodeThrown, MAX_SIZE } from "../../base/index.js";
import {
  type BatchedJob,
  type Context,
  NO_NOTES,
  type Notes,
  type StoredFields,
} from "../../job/index.js";
import type { CallDetails } from "./protocol.js";

/** A note that cannot be copied, such as a function, is described instead, so that it fails no call. */
const encodeNotes = (notes: unknown) => encodeThrown(notes, 4 * MAX_SIZE);

/** Null if there is nothing to tell. */
export function encodeDetails(
  { attempts = 1, index, notes = NO_NOTES }: Partial<Context>,
  stored: StoredFields | undefined,
): CallDetails | null {
  const details: CallDetails = {};
  if (attempts !== 1) details.attempts = Number.isFinite(attempts) ? attempts : 0;
  if (index !== undefined) details.index = index;
  if (notes !== NO_NOTES) details.notes = encodeNotes(notes);
  if (stored) {
    const { task, queue, jobs } = stored;
    details.stored = { task, queue, ...(jobs && { jobs: encodeNotes(jobs) }) };
  }
  return attempts === 1 && index === undefined && notes === NO_NOTES && !stored ? null : details;
}

/** Undoes `encodeDetails`. */
export function decodeDetails(details: CallDetails | null) {
  const { attempts = 1, index, notes, stored } = details ?? {};
  return {
    attempts: attempts || Number.POSITIVE_INFINITY,
    index,
    notes: notes === undefined ? NO_NOTES : (decode(notes) as Notes),
    stored: stored && { ...stored, jobs: decode(stored.jobs ?? null) as BatchedJob[] | undefined },
  };
}
