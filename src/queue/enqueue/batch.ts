import { randomUUID } from "node:crypto";
import type { WaitOptions } from "../../actor/index.js";
import { anything, JobwardenError, readOptions, text, toItemArray } from "../../base/index.js";
import type { JobState, Outcome } from "../../job/index.js";
import type { StoredJob } from "../jobs/job-handle.js";
import type { StoredJobs } from "../jobs/stored-jobs.js";
import { enqueueChecks, jobChecks } from "../tasks/job-options.js";
import type { EnqueueOptions, StoredJobOptions, TaskCall } from "../tasks/task.js";
import type { Producer } from "./producer.js";

/** Jobs that are followed and cancelled as one. Those that have been pruned no longer count. */
export interface Batch<Result = unknown> {
  readonly id: string;
  /** How many of its jobs are in each state. */
  progress(): Promise<Record<JobState | "total", number>>;
  /** Every job's value, in order. The first to fail or be cancelled rejects it, and the others go on. */
  await(options?: WaitOptions): Promise<Result[]>;
  /** How every job ended, in order. */
  outcomes(options?: WaitOptions): Promise<Outcome<Result>[]>;
  /** Cancels those that have not ended, and resolves to how many there were. */
  cancel(reason?: unknown): Promise<number>;
}

/** A batch that has just been enqueued. */
export interface NewBatch<Result = unknown> extends Batch<Result> {
  readonly jobs: StoredJob<Result>[];
  /** The job that runs when the batch has ended, if one was asked for. */
  readonly onEnd: StoredJob | undefined;
}

/** Options of `enqueueBatch`. They apply to every job of the batch. */
export interface EnqueueBatchOptions<Tasks, Input> extends Omit<EnqueueOptions<Input>, "unique"> {
  /** A job to run once all have ended, however they ended. `ctx.parents()` gives it their results. */
  onEnd?: (TaskCall<Tasks> & Omit<StoredJobOptions, "lax" | "unique">) | undefined;
}

/** The handle on a batch. Its jobs' ids are looked up unless they are known. */
function createBatchHandle(stored: StoredJobs, id: string, known?: number[]): Batch {
  const { client, results, queries, mutations } = stored;
  const ids = async () => known ?? queries.ids({ batch: id });
  return {
    id,
    async progress() {
      const counts = await client.retrying((store) => store.count({ batch: id }));
      return { total: Object.values(counts).reduce((sum, count) => sum + count), ...counts };
    },
    await: async (options) => results.values(await ids(), options),
    outcomes: async (options) => results.outcomes("outcomes", await ids(), options),
    cancel: (reason) => mutations.cancelMany({ batch: id }, reason),
  };
}

/** The batch with this id, if any of its jobs is stored. */
export async function findBatch(stored: StoredJobs, id: string): Promise<Batch | undefined> {
  const batch = createBatchHandle(stored, id);
  return (await batch.progress()).total > 0 ? batch : undefined;
}

/** Throws if a job of a group is unique: its duplicate would be no part of the group. */
export function refuseUnique(where: string, jobs: ReadonlyArray<{ unique: string | null }>): void {
  if (jobs.some((job) => job.unique !== null))
    throw new JobwardenError("INVALID", `${where}: its jobs cannot be unique`);
}

const batchChecks = {
  ...enqueueChecks,
  onEnd: (value: unknown, what: string) =>
    readOptions(what, value, { ...jobChecks, task: text, input: anything }),
};

/** Writes a batch, and the job that follows it, all or nothing. */
export function enqueueBatch(
  producer: Producer,
  stored: StoredJobs,
  { task, inputs, options: given }: { task: string; inputs: Iterable<unknown>; options: unknown },
): Promise<NewBatch> {
  const { tasks } = producer;
  const { onEnd, transaction, ...options } = readOptions("enqueueBatch", given, batchChecks);
  const id = randomUUID();
  const drafts = producer.draft(
    tasks.get(task),
    toItemArray(inputs, "enqueueBatch: inputs"),
    options,
  );
  const members = drafts.jobs.map((job, index) => {
    job.batch = id;
    return index;
  });
  if (onEnd) {
    const { task: name, input, ...ownOptions } = onEnd;
    producer.draft(tasks.get(name as string), [input], { ...ownOptions, lax: true }, drafts);
    Object.assign(drafts.jobs.at(-1) ?? {}, { siblings: members });
  }
  refuseUnique("enqueueBatch", drafts.jobs);
  return producer.add(drafts, transaction).then((added) => {
    const jobs = stored.handles(drafts.jobs, added);
    const last = onEnd && jobs.pop();
    return {
      ...createBatchHandle(stored, id, added.ids.slice(0, members.length)),
      jobs,
      onEnd: last,
    };
  });
}
