// Changes to one stored job: update, cancel, retry and remove.
import type { Encoded } from "../../base/index.js";
import type { JobUpdate, Refusal, RetryChange } from "../index.js";
import { canApply, planRetry, refuseRemove, refuseRetry, TRANSITIONS } from "../rules/index.js";
import {
  applyTransition,
  clearSteps,
  deleteJob,
  detach,
  markUnfinished,
  runEarly,
  setParents,
} from "./lifecycle.js";
import { MemoryLookups } from "./lookups.js";
import { type Tables, withEntry } from "./tables.js";

/** Applies one `JobUpdate`, and returns whether it counts as applied. */
export function update(db: Tables, change: JobUpdate): boolean {
  const { id, claim, notes, progress, step, wakeIfStep } = change;
  const job = db.jobs.get(id);
  if (!job || (claim !== undefined && job.lease?.claim !== claim)) return false;
  // A job that was cancelled under this claim still stores the step, whose work has been done.
  if (step && !job.steps.has(step[0])) {
    job.steps = withEntry(job.steps, ...step);
    const wakes = wakeIfStep !== undefined && job.started !== null && job.steps.has(wakeIfStep);
    if (wakes && canApply(TRANSITIONS.runEarly, job.status)) runEarly(db, job);
  }
  if (claim !== undefined && job.status !== "running") return false;
  for (const [name, json] of notes ?? []) {
    job.notes = withEntry(job.notes, name, json);
  }
  job.progress = progress ?? job.progress;
  return true;
}

/** Cancels one job. Returns false if it is missing or has ended. */
export function cancel(db: Tables, id: number, reason: Encoded): boolean {
  const job = db.jobs.get(id);
  if (!job || !canApply(TRANSITIONS.cancel, job.status)) return false;
  applyTransition(db, job, TRANSITIONS.cancel, reason);
  return true;
}

/** Applies one `RetryChange`, or says why not. */
export function retry(db: Tables, change: RetryChange): Refusal | null {
  const job = db.jobs.get(change.id);
  if (!job) return { refused: "missing" };
  const refusal = refuseRetry(new MemoryLookups(db), job, change);
  if (refusal) return refusal;

  const { runAt, expires, clearsSteps } = planRetry(job, change, db.now);
  const { parents, ...fields } = change;
  detach(db, job);
  if (clearsSteps) clearSteps(db, job);
  if (parents) setParents(db, job, parents);
  Object.assign(job, fields, { runAt, expires, started: null, retried: db.now });
  markUnfinished(db, job);
  applyTransition(db, job, TRANSITIONS.retry);
  return null;
}

/** Removes one job, or says why not. */
export function remove(db: Tables, id: number): Refusal | null {
  const job = db.jobs.get(id);
  if (!job) return { refused: "missing" };
  const refusal = refuseRemove(job);
  if (refusal) return refusal;
  deleteJob(db, job);
  return null;
}
