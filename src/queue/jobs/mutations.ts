import { encodeThrown, inChunks, JobwardenError, nextTurn, readOptions } from "../../base/index.js";
import { type AttemptOptions, refuseDelayWithAt, type StartOptions } from "../../job/index.js";
import type { JobRecord, Refusal, RetryChange } from "../../store/index.js";
import { aboutJob } from "../client/events.js";
import { pickFromJobs } from "../client/job-reader.js";
import type { StoreClient } from "../client/store-client.js";
import { readMeta } from "../format/meta.js";
import { FOREVER, toExpiry, toRunAt } from "../format/numbers.js";
import { readPolicy, writePolicy } from "../format/policy.js";
import { MAX_ERROR_SIZE } from "../format/values.js";
import { type CheckedJobOptions, jobChecks } from "../tasks/job-options.js";
import type { StoredJobOptions } from "../tasks/task.js";
import type { JobQueries, Selection } from "./queries.js";

/** What a retry by hand can change. The rest stays, but it starts now and has all its attempts again. */
export interface RetryOptions
  extends StartOptions,
    Pick<AttemptOptions, "attempts" | "timeout" | "maxPostponements">,
    Pick<StoredJobOptions, "backoff" | "lax" | "parents" | "queue"> {}

const {
  priority,
  delay,
  at,
  expire,
  attempts,
  timeout,
  maxPostponements,
  backoff,
  lax,
  parents,
  queue,
} = jobChecks;
const retryChecks = {
  priority,
  delay,
  at,
  expire,
  attempts,
  timeout,
  maxPostponements,
  backoff,
  lax,
  parents,
  queue,
};

/** Checks `RetryOptions`. */
export function readRetry(given: unknown): CheckedJobOptions {
  const options = readOptions("retry", given, retryChecks);
  refuseDelayWithAt("retry", options);
  return options;
}

type JobSummary = Pick<JobRecord, "id" | "task" | "queue" | "meta" | "policy">;

function toRetryChange(
  id: number,
  options: CheckedJobOptions,
  job: JobSummary | undefined,
): RetryChange {
  if (options.parents && job && readMeta(job.meta).flows) {
    throw new JobwardenError(
      "INVALID",
      `Job ${id} takes its input from its parents, so they cannot be changed`,
    );
  }
  const fields = {
    runAt: toRunAt(options),
    expires: options.expire === undefined ? null : (toExpiry(options.expire) ?? { after: FOREVER }),
    policy: job && writePolicy({ ...readPolicy(job.policy), ...options }),
    priority: options.priority,
    queue: options.queue,
    lax: options.lax,
    parents: options.parents && [...new Set(options.parents)],
  };
  return { id, ...Object.fromEntries(Object.entries(fields).filter(([, value]) => value != null)) };
}

/**
 * Cancels, retries and removes jobs. Each method resolves once dependent jobs have been updated
 * too.
 */
export class JobMutations {
  readonly #client: StoreClient;
  readonly #queries: JobQueries;

  constructor(client: StoreClient, queries: JobQueries) {
    this.#client = client;
    this.#queries = queries;
  }

  /** Returns how many had not ended. */
  async cancel(ids: number[], reason: unknown): Promise<number> {
    const client = this.#client;
    const stored = reason === undefined ? null : encodeThrown(reason, MAX_ERROR_SIZE.reason);
    const jobs = client.reporter.events.hasListeners ? await this.#read(ids) : undefined;
    const cancelled = await client.change((store) => store.cancel(ids, stored));
    for (const job of cancelled.flatMap((id) => jobs?.get(id) ?? [])) {
      client.reporter.events.emit({ type: "cancelled", reason, ...aboutJob(job) });
    }
    await client.advanceAfterChange();
    client.hint("inbox");
    return cancelled.length;
  }

  async retry(ids: number[], options: CheckedJobOptions): Promise<Array<Refusal | null>> {
    const mustReadJobs = options.parents !== undefined || writePolicy(options) !== null;
    const jobs = mustReadJobs ? await this.#read(ids) : undefined;
    const changes = ids.map((id) => toRetryChange(id, options, jobs?.get(id)));
    const refusals = await this.#client.change((store) => store.retry(changes));
    await this.#client.advanceAfterChange();
    return refusals;
  }

  async remove(ids: number[]): Promise<Array<Refusal | null>> {
    const refusals = await this.#client.change((store) => store.remove(ids));
    await this.#client.advanceAfterChange();
    return refusals;
  }

  /**
   * Newest first. A child is then cancelled before its parent's end can fail it, and a key does not
   * start a job that is about to be cancelled.
   */
  cancelMany(selection: Selection, reason: unknown): Promise<number> {
    const states = (selection.states ?? UNFINISHED).filter((state) =>
      UNFINISHED.some((open) => open === state),
    );
    return applyInChunks(this.#queries.pages({ ...selection, states }), (ids) =>
      this.cancel(ids, reason),
    );
  }

  /**
   * Oldest first, so that keys keep their order, and a retried parent makes its failed children
   * wait again.
   */
  async retryMany(given: Selection, options: CheckedJobOptions): Promise<number> {
    // A filter without `states` must not run finished work again.
    const selection: Selection = given.ids ? given : { states: ["failed"], ...given };
    return applyInChunks(inChunks(await this.#queries.ids(selection)), async (chunk) => {
      // Since the list was made, some jobs may have been retried with their parents, or have run.
      const ids = await this.#queries.ids({ ...selection, ids: chunk });
      return countApplied(await this.retry(ids, options));
    });
  }

  removeMany(selection: Selection): Promise<number> {
    return applyInChunks(this.#queries.pages(selection), async (ids) =>
      countApplied(await this.remove(ids)),
    );
  }

  #read(ids: number[]): Promise<Map<number, JobSummary>> {
    return pickFromJobs(this.#client.retrying, ids, ({ id, task, queue, meta, policy }) => ({
      id,
      task,
      queue,
      meta,
      policy,
    }));
  }
}

const UNFINISHED = ["waiting", "running"] as const;

function countApplied(refusals: Array<Refusal | null>): number {
  return refusals.filter((refusal) => refusal === null).length;
}

async function applyInChunks(
  chunks: AsyncIterable<number[]> | Iterable<number[]>,
  change: (ids: number[]) => Promise<number>,
): Promise<number> {
  let total = 0;
  for await (const ids of chunks) {
    total += await change(ids);
    await new Promise<void>(nextTurn);
  }
  return total;
}
