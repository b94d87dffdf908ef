import type { JobInfo } from "../../queue/index.js";
import { preview, previewError, previewLine } from "./preview.js";

/** How many characters a job's page shows of an input, result or error. */
const MAX_VALUE_LENGTH = 20_000;
/** How many characters it shows of a note, step or message. */
const MAX_FIELD_LENGTH = 2000;

/** How many it shows of the notes, of the steps and of the messages. */
const MAX_FIELDS = 100;

/** A job as a row of the job list. The row's size does not depend on the job's data. */
export function toJobRow(job: JobInfo) {
  return {
    id: job.id,
    task: job.task,
    queue: job.queue,
    state: job.state,
    waitsFor: job.waitsFor,
    awaiting: job.awaiting,
    postponements: job.postponements,
    progress: job.progress,
    retries: job.retries,
    delayed: job.delayed,
    created: job.created,
    started: job.started,
    finished: job.finished,
    input: previewLine(job.input),
    error: previewError(job.error),
  };
}

function previewFields(all: Record<string, unknown>) {
  const entries = Object.entries(all);
  return {
    total: entries.length,
    shown: entries
      .slice(0, MAX_FIELDS)
      .map(([name, value]) => ({ name, ...preview(value, MAX_FIELD_LENGTH) })),
  };
}

const previewIfDefined = (value: unknown) =>
  value === undefined ? undefined : preview(value, MAX_VALUE_LENGTH);

/** A job for its detail page, with each value truncated. */
export function toJobDetail(job: JobInfo) {
  return {
    ...job,
    input: previewIfDefined(job.input),
    result: previewIfDefined(job.result),
    error: previewIfDefined(job.error),
    errors: job.errors.map(({ error, ...attempt }) => ({
      ...attempt,
      headline: previewError(error),
      error: preview(error, 2 * MAX_FIELD_LENGTH),
    })),
    notes: previewFields(job.notes),
    steps: previewFields(job.steps),
    messages: previewFields(job.messages),
    parents: job.parents.length,
    children: job.children.length,
  };
}
