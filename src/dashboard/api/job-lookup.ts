import { anything, JobwardenError, listOf, readOptions, text } from "../../base/index.js";
import type { AnyQueue, JobFilter, JobInfo } from "../../queue/index.js";
import { groupFailures } from "../operator/index.js";

/** These checks are loose, because the queue checks each value again by its own rule. */
const checks = {
  ids: listOf(text),
  state: anything,
  queue: text,
  task: text,
  note: text,
  key: text,
  unique: text,
  batch: text,
  before: text,
  parentsOf: text,
  childrenOf: text,
  /** The id of a group of failed jobs. */
  failure: text,
};

const toList = <T>(value: T | undefined) => (value === undefined ? undefined : [value]);

/** Groups the newest failed jobs, of one queue or task if the filter names one. */
export function findFailures(queue: AnyQueue, filter: { queue?: string; task?: string }) {
  return groupFailures(queue, { queues: toList(filter.queue), tasks: toList(filter.task) });
}

/** The error for a job that is not stored. */
export function jobNotFound(id: string): JobwardenError {
  return new JobwardenError("NOT_FOUND", `There is no job ${id}. It may have been removed.`);
}

/** Reads one job's details. Throws `NOT_FOUND` if there is no such job. */
export async function getJobInfo(queue: AnyQueue, id: string): Promise<JobInfo> {
  const [job] = (await queue.jobs({ ids: [id] })).jobs;
  if (!job) throw jobNotFound(id);
  return job;
}

/**
 * Converts the page's filter to the queue's. The job list and the bulk actions both use it, so they
 * match the same jobs.
 */
export async function parseFilter(queue: AnyQueue, given: unknown): Promise<JobFilter> {
  const read = readOptions("filter", given, checks);
  const listGroup = async () =>
    (await findFailures(queue, read)).groups.find(({ id }) => id === read.failure)?.jobs ?? [];
  const lists = [
    read.ids,
    read.failure && (await listGroup()),
    read.parentsOf && (await getJobInfo(queue, read.parentsOf)).parents,
    read.childrenOf && (await getJobInfo(queue, read.childrenOf)).children,
  ].filter((list) => Array.isArray(list));
  if (lists.length > 1) {
    throw new JobwardenError(
      "INVALID",
      "filter: give only one of ids, failure, parentsOf and childrenOf",
    );
  }
  const filter = {
    ids: lists[0],
    states: toList((read.state ?? (read.failure && "failed")) as JobInfo["state"] | undefined),
    queues: toList(read.queue),
    tasks: toList(read.task),
    notes: toList(read.note),
    keys: toList(read.key),
    unique: toList(read.unique),
    batch: read.batch,
    before: read.before,
  };
  // The queue refuses a change whose filter has only undefined fields.
  return Object.fromEntries(Object.entries(filter).filter(([, value]) => value !== undefined));
}
