import { invalid } from "../../../base/index.js";
import { type JobKey, type Moment, type NewJob, STEP } from "../../index.js";
import { Chunker, totalLength } from "../chunks.js";
import { encodeRate, padId, toFinite } from "../encoding.js";

/**
 * A job as lua/rules/insert.lua takes it, or more parents for an earlier entry. A field that has
 * its default is left out.
 */
export interface Entry {
  [field: string]: unknown;
  /** Padded ids of stored jobs, and positions of siblings. */
  parents?: Array<string | number>;
}

function encodeMoment(moment: Moment): Moment {
  return "at" in moment ? { at: toFinite(moment.at) } : { after: toFinite(moment.after) };
}

function encodeKey({ name, concurrency, rate }: JobKey) {
  return { name, concurrency: toFinite(concurrency), rate: encodeRate(rate) };
}

function toEntry(job: NewJob): Entry {
  const entry: Entry = { task: job.task, queue: job.queue };
  if (job.input !== null) entry.input = job.input;
  if (job.priority !== 0) entry.priority = toFinite(job.priority);
  if (job.policy !== null) entry.policy = job.policy;
  if (job.meta !== null) entry.meta = job.meta;
  if (job.lax) entry.lax = true;
  if (job.key) entry.key = encodeKey(job.key);
  if (job.unique !== null) entry.unique = job.unique;
  if (job.unique !== null && job.uniqueMode !== "keep") entry.uniqueMode = job.uniqueMode;
  if (job.unique !== null && job.uniqueFor !== undefined) entry.uniqueFor = toFinite(job.uniqueFor);
  if (job.batch !== null) entry.batch = job.batch;
  if (job.maker !== null) entry.maker = padId(job.maker);
  if (job.runAt) entry.runAt = encodeMoment(job.runAt);
  if (job.expires) entry.expires = encodeMoment(job.expires);
  if (job.notes.length > 0) entry.notes = job.notes;
  return entry;
}

/** Encodes the jobs of an insertion as entries, split into parts that one script can apply. */
export function splitIntoParts(jobs: NewJob[]): Chunker<Entry> {
  const referenced = new Set<number>();
  for (const [position, { siblings }] of jobs.entries()) {
    for (const sibling of siblings) {
      // Checked here, because the script would fail halfway and Redis would not roll it back.
      if (!jobs[sibling] || sibling >= position)
        throw invalid("A sibling", "an earlier position", sibling);
      referenced.add(sibling);
    }
  }
  const parts = new Chunker<Entry>();
  for (const [position, job] of jobs.entries()) {
    let entry = toEntry(job);
    if (referenced.has(position)) entry.position = position;
    const work = 1 + job.notes.length;
    const text = (job.input?.length ?? 0) + (job.meta?.length ?? 0) + totalLength(job.notes);
    if (job.parents.length + job.siblings.length === 0) {
      parts.add(entry, work, text);
      continue;
    }
    const parents = [...job.parents.map(padId), ...job.siblings];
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
