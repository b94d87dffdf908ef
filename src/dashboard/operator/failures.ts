import { createHash } from "node:crypto";
import { encode } from "../../base/index.js";
import type { AnyQueue, JobFilter, JobInfo } from "../../queue/index.js";
import { describeError } from "./error-pattern.js";

/** How many failed jobs are examined, unless the caller gives a limit. */
export const DEFAULT_FAILURE_LIMIT = 1000;

/** The store gives each job whole, so reading also stops after about this many characters of stored values. */
const MAX_READ_SIZE = 32 * 1024 * 1024;

/** Failed jobs of one task whose errors differ only in ids and numbers. */
export interface FailureGroup {
  /** The same for this task and error in every reading. */
  id: string;
  task: string;
  /** The error that all have. If their errors differ, it has `*` for each id and number. */
  error: string;
  count: number;
  /** The job that failed last, when, and its own error. */
  latest: { id: string; at: Date; error: string };
  /** The ids of its jobs, newest first. */
  jobs: string[];
}

/** The groups among the newest failed jobs. */
export interface Failures {
  /** The largest first. */
  groups: FailureGroup[];
  /** How many failed jobs were read. The groups have only these. */
  examined: number;
  /** How many failed jobs match the filter, whatever its `before`. */
  total: number;
  /** The `before` that reaches the jobs that were not examined, if there are any. */
  next: string | undefined;
}

function estimateSize({ input, error, errors, notes, steps, messages }: JobInfo): number {
  const named = [notes, steps, messages].flatMap((fields) => Object.entries(fields).flat());
  return [input, error, ...errors.map((attempt) => attempt.error), ...named]
    .map((value) => encode(value, "A stored value", Number.POSITIVE_INFINITY)?.length ?? 0)
    .reduce((sum, length) => sum + length);
}

function addToGroup(groups: Map<string, FailureGroup>, job: JobInfo): void {
  const { task } = job;
  const { text, pattern } = describeError(job.error);
  const id = createHash("sha256").update(`${task}\t${pattern}`).digest("hex").slice(0, 16);
  const failure = { id: job.id, at: job.finished ?? job.time, error: text };
  const group = groups.get(id) ?? { id, task, error: text, count: 0, latest: failure, jobs: [] };
  groups.set(id, group);
  group.count = group.jobs.push(job.id);
  if (text !== group.error) group.error = pattern;
  if (failure.at > group.latest.at) group.latest = failure;
}

/** Groups the newest failed jobs that match `filter` by task and error. It reads `limit` jobs, or fewer if they are large. */
export async function groupFailures(
  queue: AnyQueue,
  filter: Omit<JobFilter, "states"> = {},
  limit = DEFAULT_FAILURE_LIMIT,
): Promise<Failures> {
  const failed = { ...filter, states: ["failed"] } as const;
  const groups = new Map<string, FailureGroup>();
  let examined = 0;
  let size = 0;
  let lastRead: string | undefined;
  for await (const job of queue.jobs({ ...failed, limit: Math.min(limit, 500) })) {
    // It may have been retried since its id was listed.
    if (job.state !== "failed") continue;
    addToGroup(groups, job);
    size += estimateSize(job);
    if (++examined < limit && size < MAX_READ_SIZE) continue;
    lastRead = job.id;
    break;
  }
  const rest = await queue.jobs({ ...failed, before: lastRead, limit: 1 });
  return {
    groups: [...groups.values()].sort(
      (a, b) => b.count - a.count || b.latest.at.getTime() - a.latest.at.getTime(),
    ),
    examined,
    total: Math.max(examined, rest.total),
    next: rest.jobs.length > 0 ? lastRead : undefined,
  };
}

/**
 * Retries those of `ids` that are in the group now, and resolves to how many. They are read again,
 * because a job may have finished, or failed with another error, since the group was shown.
 */
export async function retryFailureGroup(
  queue: AnyQueue,
  groupId: string,
  ids: readonly string[],
): Promise<number> {
  const { groups } = await groupFailures(queue, { ids });
  const group = groups.find(({ id }) => id === groupId);
  return group ? queue.retryMany({ ids: group.jobs, states: ["failed"] }) : 0;
}
