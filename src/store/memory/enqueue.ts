// Adds jobs, or merges them into their duplicates.
import type { Inserted, Insertion, NewJob } from "../index.js";
import {
  checkInsertion,
  findOrAdd,
  nextStatus,
  planMerge,
  resolveTimes,
  TRANSITIONS,
} from "../rules/index.js";
import {
  applyTransition,
  detach,
  enterStatus,
  markUnfinished,
  setParents,
  watchExpiry,
} from "./lifecycle.js";
import { MemoryLookups } from "./lookups.js";
import {
  addToIndex,
  NO_ENTRIES,
  type Row,
  removeFromIndex,
  type Tables,
  withEntry,
} from "./tables.js";

/** Merges a new job into its duplicate, and returns that. Undefined if the job is to be added. */
function mergeIntoDuplicate(db: Tables, job: NewJob, isScheduled: boolean): Row | undefined {
  const existing = db.findNewestUnique(job.unique);
  const plan = existing && planMerge(existing, job, isScheduled, db.now);
  if (!existing || !plan) return undefined;
  if (existing.maker !== null && plan.maker === null) {
    removeFromIndex(db.unfinishedByMaker, existing.maker, existing);
    existing.maker = null;
  }
  if (plan.expires !== existing.expires) {
    existing.expires = plan.expires;
    watchExpiry(db, existing);
  }
  if (plan.becomesLax && existing.parents.size > 0) existing.lax = true;
  if (plan.takesInput) existing.input = job.input;
  if (plan.runAt !== undefined) {
    detach(db, existing);
    existing.runAt = plan.runAt;
    applyTransition(db, existing, TRANSITIONS.debounce);
  }
  return existing;
}

function addJob(db: Tables, id: number, job: NewJob, parents: number[]): number {
  const { runAt, expires } = resolveTimes(job, db.now);
  const row: Row = {
    id,
    task: job.task,
    queue: job.queue,
    input: job.input,
    priority: job.priority,
    policy: job.policy,
    meta: job.meta,
    lax: job.lax,
    key: job.key,
    unique: job.unique,
    batch: job.batch,
    maker: job.maker,
    // Replaced below, once its parents have been counted.
    status: "blocked",
    result: null,
    failure: null,
    worker: null,
    lease: null,
    spent: 0,
    retries: 0,
    claims: 0,
    losses: 0,
    postponements: 0,
    progress: 0,
    reported: 0,
    created: db.now,
    started: null,
    retried: null,
    finished: null,
    runAt,
    expires,
    notes: job.notes.length > 0 ? new Map(job.notes) : NO_ENTRIES,
    steps: NO_ENTRIES,
    errors: [],
    parents: NO_ENTRIES,
    openParents: 0,
    badParents: 0,
    turn: null,
    requeues: 0,
    reads: [],
    heap: undefined,
    heapIndex: -1,
  };
  if (parents.length > 0) setParents(db, row, parents);
  row.status = nextStatus(TRANSITIONS.enqueue, "absent", row, db.now);
  db.jobs.set(id, row);
  db.enqueued++;
  markUnfinished(db, row);
  enterStatus(db, row, TRANSITIONS.enqueue);
  return id;
}

/** Applies one `Insertion`. */
export function insert(db: Tables, insertion: Insertion, nextId: () => number): Inserted {
  const answer = checkInsertion(new MemoryLookups(db), insertion);
  if (answer) return answer;

  const { jobs, step, schedule } = insertion;
  const ids: number[] = [];
  const existing: number[] = [];
  for (const job of jobs) {
    const duplicate = mergeIntoDuplicate(db, job, schedule !== undefined);
    const { id, isNew } = findOrAdd(db, job, duplicate?.id, () =>
      addJob(
        db,
        nextId(),
        job,
        job.parents.concat(job.siblings.map((index) => ids[index] as number)),
      ),
    );
    if (!isNew) existing.push(ids.length);
    ids.push(id);
  }
  if (step) {
    const reader = db.jobs.get(step.id) as Row;
    reader.steps = withEntry(reader.steps, step.name, JSON.stringify(ids));
    for (const id of ids) {
      reader.reads.push(id);
      addToIndex(db.readers, id, reader);
    }
  }
  if (schedule) db.schedules.set(schedule.record.name, { ...schedule.record });
  return { ids, existing };
}
