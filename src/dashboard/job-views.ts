import type { JobInfo } from "../queue/index.js";
import { glimpse, headline, preview } from "./preview.js";

/** How many characters of an input, result or error a job's page shows, and of a note or step. */
const LONG = 20_000;
const SHORT = 2000;

/** How many notes, and how many steps. */
const MOST_FIELDS = 100;

/** A job as a line of a list. Its size does not depend on the job's data. */
export function rowOf(job: JobInfo) {
  const { id, task, queue, state, waitsFor, progress, retries, delayed } = job;
  return {
    ...{ id, task, queue, state, waitsFor, progress, retries, delayed },
    ...{ created: job.created, started: job.started, finished: job.finished },
    input: glimpse(job.input),
    error: headline(job.error),
  };
}

function fieldsOf(all: Record<string, unknown>) {
  const entries = Object.entries(all);
  return {
    total: entries.length,
    shown: entries
      .slice(0, MOST_FIELDS)
      .map(([name, value]) => ({ name, ...preview(value, SHORT) })),
  };
}

const ifAny = (value: unknown) => (value === undefined ? undefined : preview(value, LONG));

/** A job for its own page, with the beginning of each value. */
export function detailOf(job: JobInfo) {
  return {
    ...job,
    input: ifAny(job.input),
    result: ifAny(job.result),
    error: ifAny(job.error),
    errors: job.errors.map(({ error, ...attempt }) => ({
      ...attempt,
      headline: headline(error),
      error: preview(error, 2 * SHORT),
    })),
    notes: fieldsOf(job.notes),
    steps: fieldsOf(job.steps),
    parents: job.parents.length,
    children: job.children.length,
  };
}
