// Applies a row of the transition table to a job, with all that follows for its key, its children and
// the jobs that it has enqueued.
import type { Encoded } from "../../base/index.js";
import { HOUR, type StoreFailure } from "../index.js";
import {
  chooseFailure,
  countParent,
  hasEnded,
  TRANSITIONS,
  type Transition,
  taskRateName,
  toVerdict,
  type Verdict,
} from "../rules/index.js";
import { leaveKey, park, recordKeyClaim, releaseHold, undoKeyClaim } from "./keys.js";
import {
  addToIndex,
  getOrCreate,
  type Lease,
  NO_ENTRIES,
  type Row,
  removeFromIndex,
  type Tables,
} from "./tables.js";

/** Makes a transition. `result` is the value, error or reason to store if the job ends. */
export function applyTransition(
  db: Tables,
  job: Row,
  transition: Transition,
  result: Encoded = null,
): void {
  db.changeStatus(job, transition);
  enterStatus(db, job, transition, result);
}

/** Makes a delayed job due now. */
export function runEarly(db: Tables, job: Row): void {
  db.removeFromHeap(job);
  job.runAt = db.now;
  applyTransition(db, job, TRANSITIONS.runEarly);
}

/** Does what follows from the status that a transition has just given a job. */
export function enterStatus(
  db: Tables,
  job: Row,
  transition: Transition,
  result: Encoded = null,
): void {
  switch (job.status) {
    case "blocked":
      return leaveKey(db, job);
    case "delayed":
    case "ready":
      return db.addToHeap(job);
    case "parked":
      if (job.key) park(db, job, job.key);
      return;
    case "running":
      if (job.key) recordKeyClaim(db, job, job.key);
      return;
    default:
      return recordEnd(db, job, result, chooseFailure(transition));
  }
}

function recordEnd(db: Tables, job: Row, result: Encoded, failure: StoreFailure | null): void {
  removeFromUnfinished(db, job);
  Object.assign(job, { result, failure, finished: db.now });
  if (!job.lease) leaveKey(db, job);
  if (failure) addEnding(db, job);
  queueVerdict(db, job.id, toVerdict(job.status));
  if (job.status === "cancelled") {
    if (db.unfinishedByMaker.has(job.id)) db.cancelledMakers.set(job.id, result);
    return;
  }
  const hour = db.now - (db.now % HOUR);
  const counts = getOrCreate(db.history, hour, () => ({ hour, finished: 0, failed: 0 }));
  counts[job.status === "finished" ? "finished" : "failed"]++;
}

/** Records, for `takeEndings`, that the store has just ended this job by itself. */
export function addEnding(db: Tables, { id, task, queue, failure, result }: Row): void {
  db.endings.push({ id, task, queue, failure, reason: result, at: db.now });
}

/** Leaves a parent's new verdict for `advance` to apply to its children. */
function queueVerdict(db: Tables, id: number, verdict: Verdict): void {
  if (db.children.has(id)) db.pendingVerdicts.set(id, verdict);
}

/** Indexes a new or retried job as unfinished, and clears its outcome. Its transition comes next. */
export function markUnfinished(db: Tables, job: Row): void {
  if (job.unique !== null) addToIndex(db.unfinishedByUniqueName, job.unique, job);
  if (job.maker !== null) addToIndex(db.unfinishedByMaker, job.maker, job);
  job.result = job.failure = job.finished = null;
  queueVerdict(db, job.id, "open");
  watchExpiry(db, job);
}

function removeFromUnfinished(db: Tables, job: Row): void {
  if (job.unique !== null) removeFromIndex(db.unfinishedByUniqueName, job.unique, job);
  if (job.maker !== null) removeFromIndex(db.unfinishedByMaker, job.maker, job);
}

/** Has `advance` check the job when its expiry comes. */
export function watchExpiry(db: Tables, { id, expires }: Row): void {
  if (expires !== null) db.expiries.add({ id, at: expires, heapIndex: -1 });
}

/**
 * Ends a lease. If its job is still running, the job makes the transition, with a new `runAt` or a
 * `result` if one is given. A job that was cancelled meanwhile only gives up its key.
 */
export function endLease(
  db: Tables,
  lease: Lease,
  { transition, runAt, result }: { transition: Transition; runAt?: number; result?: Encoded },
): void {
  const job = db.findLeasedJob(lease);
  db.leases.delete(lease);
  releaseHold(db, lease);
  if (!job) return;
  job.lease = null;
  if (job.status !== "running") return leaveKey(db, job);
  job.runAt = runAt ?? job.runAt;
  if (transition === TRANSITIONS.unclaim) {
    db.uncountClaim(taskRateName(job.task), job.started);
    if (job.key) undoKeyClaim(db, job, job.key);
    job.started = lease.startedBefore;
    watchExpiry(db, job);
  }
  applyTransition(db, job, transition, result);
}

/**
 * Takes a job off its key and out of its heap, before it is debounced, retried or removed. A lease that
 * it still has goes on without the job, and keeps the key's hold.
 */
export function detach(db: Tables, job: Row): void {
  leaveKey(db, job, job.lease);
  db.removeFromHeap(job);
  job.lease = null;
}

/** Deletes a job that is not running. */
export function deleteJob(db: Tables, job: Row): void {
  if (!hasEnded(job)) queueVerdict(db, job.id, "bad");
  removeFromUnfinished(db, job);
  detach(db, job);
  setParents(db, job, []);
  clearSteps(db, job);
  db.readers.delete(job.id);
  db.jobs.delete(job.id);
}

/** Deletes a job's steps, so that it is no longer a reader of the jobs that they enqueued. */
export function clearSteps(db: Tables, job: Row): void {
  for (const id of job.reads.splice(0)) removeFromIndex(db.readers, id, job);
  job.steps = NO_ENTRIES;
}

/** Replaces a job's parents, and counts them. */
export function setParents(db: Tables, job: Row, parents: number[]): void {
  for (const id of job.parents.keys()) removeFromIndex(db.children, id, job);
  job.parents = new Map(db.getJobs(parents).map(({ id, status }) => [id, toVerdict(status)]));
  job.openParents = job.badParents = 0;
  for (const [id, verdict] of job.parents) {
    addToIndex(db.children, id, job);
    countParent(job, verdict, 1);
  }
}
