import { readOptions, toItemArray } from "../../base/index.js";
import type { JobHandle } from "../jobs/job-handle.js";
import type { StoredJobs } from "../jobs/stored-jobs.js";
import { enqueueChecks } from "../tasks/job-options.js";
import type { Producer } from "./producer.js";

/** Stores a job for each input, all or none: `enqueue` and `enqueueMany`. */
export function enqueueJobs(
  producer: Producer,
  stored: StoredJobs,
  call: { where: string; task: string; inputs: Iterable<unknown>; options: unknown },
): Promise<JobHandle[]> {
  const { where, task, inputs } = call;
  const { transaction, ...options } = readOptions(where, call.options, enqueueChecks);
  const drafts = producer.draft(
    producer.tasks.get(task),
    toItemArray(inputs, `${where}: inputs`),
    options,
  );
  return producer.add(drafts, transaction).then((added) => stored.handles(drafts.jobs, added));
}

/**
 * Turns what `enqueue` throws into a rejection, unless the options have a `transaction`. A synchronous
 * transaction would commit, without its job, before anyone saw a rejection.
 */
export function rejectUnlessInTransaction<T>(
  options: unknown,
  enqueue: () => Promise<T>,
): Promise<T> {
  try {
    return enqueue();
  } catch (error) {
    if ((options as { transaction?: unknown } | undefined)?.transaction) throw error;
    return Promise.reject(error);
  }
}
