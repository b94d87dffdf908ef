import { type JobFilter, type JobRecord, type Pairs, type StoreStats, stateOf } from "../index.js";
import type { Lifecycle } from "./lifecycle.js";
import { entry, type Row } from "./tables.js";

function pairsOf(map: Map<string, string>): Pairs {
  return [...map].sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
}

/** A copy of a job that shares nothing with the store. */
export function recordOf(db: Lifecycle, job: Row): JobRecord {
  const { verdicts, lease, reported, turn, holds, heap, heapIndex, ...fields } = job;
  return {
    ...fields,
    key: structuredClone(job.key),
    notes: pairsOf(job.notes),
    steps: pairsOf(job.steps),
    errors: job.errors.map((error) => ({ ...error })),
    parents: [...job.parents.keys()].sort((a, b) => a - b),
    children: db.childrenOf(job.id).map(({ id }) => id),
  };
}

/** The jobs that match a filter, oldest first. */
export function matching(db: Lifecycle, filter: JobFilter): Row[] {
  const { states, queues, tasks, notes, batch } = filter;
  const ids = filter.ids && new Set(filter.ids);
  return [...db.jobs.values()].filter(
    (job) =>
      (ids?.has(job.id) ?? true) &&
      (states?.includes(stateOf(job.status)) ?? true) &&
      (queues?.includes(job.queue) ?? true) &&
      (tasks?.includes(job.task) ?? true) &&
      (notes?.some((name) => job.notes.has(name)) ?? true) &&
      (batch === undefined || job.batch === batch),
  );
}

/** The part of `StoreStats` that is about jobs. */
export function tally(db: Lifecycle): Pick<StoreStats, "counts" | "readySince"> {
  const counts = new Map<string, StoreStats["counts"][number]>();
  const lines = new Set<string>();
  const readySince = new Map<string, number>();
  for (const { queue, task, status, priority, runAt } of db.jobs.values()) {
    const group = `${queue}\0${task}\0${status}`;
    entry(counts, group, () => ({ queue, task, status, count: 0 })).count++;
    if (status !== "ready" || lines.has(`${group}\0${priority}`)) continue;
    lines.add(`${group}\0${priority}`);
    readySince.set(queue, Math.min(runAt, readySince.get(queue) ?? runAt));
  }
  return { counts: [...counts.values()], readySince: [...readySince] };
}
