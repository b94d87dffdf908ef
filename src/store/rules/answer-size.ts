// How `Store.read` and `Store.outcomes` keep an answer within `maxBytes`.
import type { JobRecord } from "../index.js";

/** How a store measures and loads the jobs of a `Store.read`. */
export interface RecordSource {
  /** The size of a job's input, result, notes, steps and errors. Undefined if there is no such job. */
  measure(id: number): number | undefined;
  /** Loads a job that exists. `answerBytes` is the size that the answer will have with this job. */
  load(id: number, answerBytes: number): JobRecord;
  /** How many bytes to count for the id of each parent and child. */
  bytesPerId: number;
}

/** Loads jobs in the order of `ids` until the next would pass `maxBytes`. The first is always loaded. */
export function readWithinLimit(
  source: RecordSource,
  ids: number[],
  maxBytes = Number.POSITIVE_INFINITY,
): { jobs: JobRecord[]; unread?: number } {
  const jobs: JobRecord[] = [];
  let used = 0;
  for (const [index, id] of ids.entries()) {
    const bytes = source.measure(id);
    if (bytes === undefined) continue;
    used += bytes;
    if (used > maxBytes && jobs.length > 0) return { jobs, unread: ids.length - index };
    const job = source.load(id, used);
    used += (job.parents.length + job.children.length) * source.bytesPerId;
    jobs.push(job);
  }
  return { jobs };
}

/**
 * Given the size of each result, says which to leave out of an answer, and the size of the rest. The
 * first result that is not empty is always kept.
 */
export function chooseCutResults(
  sizes: number[],
  maxBytes = Number.POSITIVE_INFINITY,
): { isCut: boolean[]; keptBytes: number } {
  let keptBytes = 0;
  const isCut = sizes.map((size) => {
    if (size > 0 && keptBytes > 0 && keptBytes + size > maxBytes) return true;
    keptBytes += size;
    return false;
  });
  return { isCut, keptBytes };
}
