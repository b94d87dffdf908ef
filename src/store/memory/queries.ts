// The operations that only read jobs.
import {
  type JobFilter,
  type JobOutcome,
  type JobRecord,
  type Pairs,
  type Store,
  type StoreStats,
  toState,
  toUniqueKey,
} from "../index.js";
import { chooseCutResults, isOverdue, type RecordSource, readWithinLimit } from "../rules/index.js";
import { getOrCreate, type Row, type Tables } from "./tables.js";

/** A copy of notes or steps, by name. */
export function toSortedPairs(map: ReadonlyMap<string, string>): Pairs {
  return [...map].sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
}

/** A copy of a job that shares nothing with the store. */
function toRecord(db: Tables, job: Row): JobRecord {
  const {
    openParents,
    badParents,
    lease,
    reported,
    turn,
    requeues,
    postponements,
    reads,
    heap,
    heapIndex,
    ...fields
  } = job;
  return {
    ...fields,
    ...(postponements > 0 && { postponements }),
    key: structuredClone(job.key),
    notes: toSortedPairs(job.notes),
    steps: toSortedPairs(job.steps),
    errors: job.errors.map((error) => ({ ...error })),
    parents: [...job.parents.keys()].sort((a, b) => a - b),
    children: db.listChildren(job.id).map(({ id }) => id),
  };
}

/** `Store.outcomes`. */
export function outcomes(db: Tables, ids: number[], maxBytes?: number): JobOutcome[] {
  const jobs = db.getJobs(ids);
  const sizes = jobs.map(({ result }) => result?.length ?? 0);
  const { isCut } = chooseCutResults(sizes, maxBytes);
  return jobs.map((job, index) => {
    const { id, status, result, failure } = job;
    const outcome = { id, status, result, failure, overdue: isOverdue(job, db.now) };
    return isCut[index] ? { ...outcome, result: null, isCut: true } : outcome;
  });
}

function measureJob({ input, result, notes, steps, errors }: Row): number {
  const texts = [
    input,
    result,
    ...notes.values(),
    ...steps.values(),
    ...errors.map(({ error }) => error),
  ];
  return texts.reduce((sum, text) => sum + (text?.length ?? 0), 0);
}

/** `Store.read`. */
export function read(
  db: Tables,
  ids: number[],
  maxBytes?: number,
): Awaited<ReturnType<Store["read"]>> {
  const source: RecordSource = {
    measure(id) {
      const job = db.jobs.get(id);
      return job && measureJob(job);
    },
    load: (id) => toRecord(db, db.jobs.get(id) as Row),
    bytesPerId: 0,
  };
  return { now: db.now, ...readWithinLimit(source, ids, maxBytes) };
}

/** The jobs that match a filter, oldest first. */
export function findJobs(db: Tables, filter: JobFilter): Row[] {
  const { states, queues, tasks, notes, batch, keys, uniqueKeys } = filter;
  const ids = filter.ids && new Set(filter.ids);
  return [...db.jobs.values()].filter(
    (job) =>
      (ids?.has(job.id) ?? true) &&
      (states?.includes(toState(job.status)) ?? true) &&
      (queues?.includes(job.queue) ?? true) &&
      (tasks?.includes(job.task) ?? true) &&
      (notes?.some((name) => job.notes.has(name)) ?? true) &&
      (!keys || (job.key !== null && keys.includes(job.key.name))) &&
      (!uniqueKeys || (job.unique !== null && uniqueKeys.includes(toUniqueKey(job.unique)))) &&
      (batch === undefined || job.batch === batch),
  );
}

/** The part of `StoreStats` that is about jobs. */
export function countJobs(db: Tables): Pick<StoreStats, "counts" | "readySince"> {
  const counts = new Map<string, StoreStats["counts"][number]>();
  const readySince = new Map<string, number>();
  for (const { queue, task, status, runAt } of db.jobs.values()) {
    const group = `${queue}\0${task}\0${status}`;
    getOrCreate(counts, group, () => ({ queue, task, status, count: 0 })).count++;
    if (status !== "ready") continue;
    readySince.set(queue, Math.min(runAt, readySince.get(queue) ?? runAt));
  }
  return { counts: [...counts.values()], readySince: [...readySince] };
}
