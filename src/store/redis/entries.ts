import { invalid } from "../../base/index.js";
import { type JobKey, type Moment, type NewJob, STEP } from "../index.js";
import { bounded, Loads, lengthOf, padded, rateOf } from "./wire.js";

/** A job as insert.lua takes it, or more parents for one. A field at its default is left out. */
export interface Entry {
  [field: string]: unknown;
  /** Padded ids of stored jobs, and positions of siblings. */
  parents?: Array<string | number>;
}

function momentOf(moment: Moment): Moment {
  return "at" in moment ? { at: bounded(moment.at) } : { after: bounded(moment.after) };
}

function keyOf({ name, concurrency, rate }: JobKey) {
  return { name, concurrency: bounded(concurrency), rate: rateOf(rate) };
}

function entryOf(job: NewJob): Entry {
  const entry: Entry = { task: job.task, queue: job.queue };
  if (job.input !== null) entry.input = job.input;
  if (job.priority !== 0) entry.priority = bounded(job.priority);
  if (job.policy !== null) entry.policy = job.policy;
  if (job.meta !== null) entry.meta = job.meta;
  if (job.lax) entry.lax = true;
  if (job.key) entry.key = keyOf(job.key);
  if (job.unique !== null) entry.unique = job.unique;
  if (job.unique !== null && job.uniqueMode !== "keep") entry.uniqueMode = job.uniqueMode;
  if (job.batch !== null) entry.batch = job.batch;
  if (job.maker !== null) entry.maker = padded(job.maker);
  if (job.runAt) entry.runAt = momentOf(job.runAt);
  if (job.expires) entry.expires = momentOf(job.expires);
  if (job.notes.length > 0) entry.notes = job.notes;
  return entry;
}

/** The jobs of an insertion as entries, in parts that one script can apply. */
export function partsOf(jobs: NewJob[]): Loads<Entry> {
  const cited = new Set<number>();
  for (const [position, { siblings }] of jobs.entries()) {
    for (const sibling of siblings) {
      // The script would find this out halfway.
      if (!jobs[sibling] || sibling >= position)
        throw invalid("A sibling", "an earlier position", sibling);
      cited.add(sibling);
    }
  }
  const parts = new Loads<Entry>();
  for (const [position, job] of jobs.entries()) {
    let entry = entryOf(job);
    if (cited.has(position)) entry.position = position;
    const work = 1 + job.notes.length;
    const text = (job.input?.length ?? 0) + (job.meta?.length ?? 0) + lengthOf(job.notes);
    if (job.parents.length + job.siblings.length === 0) {
      parts.add(entry, work, text);
      continue;
    }
    const parents = [...job.parents.map(padded), ...job.siblings];
    if (parents.length > STEP) entry.position = position;
    for (let from = 0; from < parents.length; from += STEP) {
      entry.parents = parents.slice(from, from + STEP);
      if (from + STEP < parents.length) entry.continues = true;
      parts.add(entry, work + entry.parents.length, from === 0 ? text : 0);
      entry = { extends: position };
    }
  }
  return parts;
}

/** The stored jobs that these entries name as parents. */
export function storedParents(entries: Entry[]): string[] {
  const ids = new Set<string>();
  for (const { parents } of entries) {
    if (parents) for (const parent of parents) if (typeof parent === "string") ids.add(parent);
  }
  return [...ids];
}
