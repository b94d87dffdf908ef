import { inChunks } from "../../base/index.js";
import {
  type JobOutcome,
  type JobRecord,
  MAX_ANSWER_BYTES,
  type Store,
} from "../../store/index.js";
import { jobNotFound } from "./refusals.js";

/** Makes one call to the store: `StoreClient.once` or `StoreClient.retrying`. */
export type CallStore = <T>(work: (store: Store) => Promise<T>) => Promise<T>;

/** The status and result of each job that exists, by id. Large results take several calls. */
export async function readOutcomes(
  call: CallStore,
  all: readonly number[],
): Promise<Map<number, JobOutcome>> {
  const found = new Map<number, JobOutcome>();
  for (const chunk of inChunks(all)) {
    for (let unread = chunk; unread.length > 0; ) {
      const ids = unread;
      const jobs = await call((store) => store.outcomes(ids, MAX_ANSWER_BYTES));
      for (const job of jobs) if (!job.isCut) found.set(job.id, job);
      unread = jobs.filter((job) => job.isCut).map((job) => job.id);
    }
  }
  return found;
}

/** Reads one job, and the store's time. Rejects with `NOT_FOUND` if it is gone. */
export async function readJob(
  call: CallStore,
  id: number,
): Promise<{ now: number; job: JobRecord }> {
  const { now, jobs } = await call((store) => store.read([id]));
  const [job] = jobs;
  if (!job) throw jobNotFound(id);
  return { now, job };
}

/** Reads the jobs that exist, in order, yielding one answer of the store at a time. */
export async function* readJobs(
  call: CallStore,
  all: readonly number[],
): AsyncGenerator<{ now: number; jobs: JobRecord[] }> {
  for (let from = 0; from < all.length; ) {
    const ids = all.slice(from, from + 100);
    const { now, jobs, unread = 0 } = await call((store) => store.read(ids, MAX_ANSWER_BYTES));
    from += ids.length - unread;
    yield { now, jobs };
  }
}

/**
 * Reads the jobs that exist and keeps only what `pick` returns for each, so that large jobs do not
 * fill the memory.
 */
export async function pickFromJobs<Picked>(
  call: CallStore,
  ids: readonly number[],
  pick: (job: JobRecord, now: number) => Picked,
): Promise<Map<number, Picked>> {
  const picked = new Map<number, Picked>();
  for await (const { now, jobs } of readJobs(call, ids)) {
    for (const job of jobs) picked.set(job.id, pick(job, now));
  }
  return picked;
}
