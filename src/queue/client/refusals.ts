import { type ErrorCode, JobwardenError } from "../../base/index.js";
import type { Refusal } from "../../store/index.js";

const EXPLANATIONS: Record<Refusal["refused"], [ErrorCode, (other: number | undefined) => string]> =
  {
    fenced: [
      "WORKER_LOST",
      () => "is no longer this worker's: it was cancelled, or given to another",
    ],
    busy: [
      "UNAVAILABLE",
      () => "was not stored: a transaction that is still open has its key or its unique key",
    ],
    changed: ["CONFLICT", () => "was changed by someone else"],
    missing: ["NOT_FOUND", () => "does not exist: it may have been removed or pruned"],
    running: ["CONFLICT", () => "is running: cancel it first"],
    "unknown-parent": ["NOT_FOUND", (parent) => `names a parent, ${parent}, that does not exist`],
    cycle: ["INVALID", () => "would become its own ancestor"],
    "not-unique": [
      "CONFLICT",
      (duplicate) => `has the same unique key as job ${duplicate}, which has not ended`,
    ],
    "parent-failed": [
      "CONFLICT",
      () =>
        "has a parent that did not finish: retry the parent, or give this job lax or other parents",
    ],
  };

/** A store's refusal as an error. `subject` begins its sentence: `Job 7`. */
export function refusalError(subject: string, { refused, id }: Refusal): JobwardenError {
  const [code, explain] = EXPLANATIONS[refused];
  return new JobwardenError(code, `${subject} ${explain(id)}`);
}

/** The error for a job that is not there. */
export function jobNotFound(id: number): JobwardenError {
  return refusalError(`Job ${id}`, { refused: "missing" });
}

/** The error for an attempt whose job has been cancelled, or given to another worker. */
export function claimLostError(id: number | string): JobwardenError {
  return refusalError(`Job ${id}`, { refused: "fenced" });
}

/** The error for a feature that a store of version 1 lacks the operations for. */
export function needsVersion2Error(feature: string, options?: ErrorOptions): JobwardenError {
  const message = `${feature} needs a store that implements version 2 of the Store interface`;
  return new JobwardenError("INVALID", message, options);
}
