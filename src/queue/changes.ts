import { encodeThrown, JobwardenError, nextTurn, readOptions } from "../base/index.js";
import { type AttemptOptions, refuseDelayWithAt, type StartOptions } from "../job/index.js";
import type { JobRecord, Refusal, RetryChange } from "../store/index.js";
import type { Backend } from "./backend.js";
import { labelOf } from "./events.js";
import { ERROR_SIZE } from "./job-info.js";
import { pickFromJobs } from "./job-reader.js";
import type { Listing, Selection } from "./listing.js";
import { readMeta } from "./meta.js";
import { expiryOf, FOREVER, inChunks, startOf } from "./names.js";
import { type JobTerms, jobChecks } from "./options.js";
import { readPolicy, writePolicy } from "./policy.js";
import type { StoredJobOptions } from "./task.js";

/** What a retry by hand can change. The rest stays, but it starts now and has all its attempts again. */
export interface RetryOptions
  extends StartOptions,
    Pick<AttemptOptions, "attempts" | "timeout">,
    Pick<StoredJobOptions, "backoff" | "lax" | "parents" | "queue"> {}

const { priority, delay, at, expire, attempts, timeout, backoff, lax, parents, queue } = jobChecks;
const retryChecks = {
  priority,
  delay,
  at,
  expire,
  attempts,
  timeout,
  backoff,
  lax,
  parents,
  queue,
};

/** Checks `RetryOptions`. */
export function readRetry(options: unknown): JobTerms {
  const terms = readOptions("retry", options, retryChecks);
  refuseDelayWithAt("retry", terms);
  return terms;
}

type JobBrief = Pick<JobRecord, "id" | "task" | "queue" | "meta" | "policy">;

function changeOf(id: number, terms: JobTerms, job: JobBrief | undefined): RetryChange {
  if (terms.parents && job && readMeta(job.meta).flows) {
    throw new JobwardenError(
      "INVALID",
      `Job ${id} takes its input from its parents, so they cannot be changed`,
    );
  }
  const fields = {
    runAt: startOf(terms),
    expires: terms.expire === undefined ? null : (expiryOf(terms.expire) ?? { after: FOREVER }),
    policy: job && writePolicy({ ...readPolicy(job.policy), ...terms }),
    priority: terms.priority,
    queue: terms.queue,
    lax: terms.lax,
    parents: terms.parents && [...new Set(terms.parents)],
  };
  return { id, ...Object.fromEntries(Object.entries(fields).filter(([, value]) => value != null)) };
}

/** Cancels, retries and removes jobs. Each resolves once the consequences are in the store too. */
export class Changes {
  readonly #backend: Backend;
  readonly #listing: Listing;

  constructor(backend: Backend, listing: Listing) {
    this.#backend = backend;
    this.#listing = listing;
  }

  /** Returns how many had not ended. */
  async cancel(ids: number[], reason: unknown): Promise<number> {
    const backend = this.#backend;
    const stored = reason === undefined ? null : encodeThrown(reason, ERROR_SIZE.reason);
    const jobs = backend.events.hasListeners ? await this.#read(ids) : undefined;
    const cancelled = await backend.change((store) => store.cancel(ids, stored));
    for (const job of cancelled.flatMap((id) => jobs?.get(id) ?? [])) {
      backend.events.emit({ type: "cancelled", reason, job: labelOf(job) });
    }
    await backend.settleOrLeave();
    backend.hint("inbox");
    return cancelled.length;
  }

  async retry(ids: number[], terms: JobTerms): Promise<Array<Refusal | null>> {
    const needsJob = [terms.attempts, terms.timeout, terms.backoff, terms.parents].some(
      (term) => term !== undefined,
    );
    const jobs = needsJob ? await this.#read(ids) : undefined;
    const changes = ids.map((id) => changeOf(id, terms, jobs?.get(id)));
    const refusals = await this.#backend.change((store) => store.retry(changes));
    await this.#backend.settleOrLeave();
    return refusals;
  }

  async remove(ids: number[]): Promise<Array<Refusal | null>> {
    const refusals = await this.#backend.change((store) => store.remove(ids));
    await this.#backend.settleOrLeave();
    return refusals;
  }

  /** Newest first, so that children are cancelled in their own right and no key admits a doomed job. */
  cancelMany(selection: Selection, reason: unknown): Promise<number> {
    const states = (selection.states ?? UNFINISHED).filter((state) =>
      UNFINISHED.some((open) => open === state),
    );
    return sum(this.#listing.pages({ ...selection, states }), (ids) => this.cancel(ids, reason));
  }

  /** Oldest first, so that keys keep their order and parents revive their children. */
  async retryMany(given: Selection, terms: JobTerms): Promise<number> {
    // A filter that forgets the state must not run finished work again.
    const selection: Selection = given.ids ? given : { states: ["failed"], ...given };
    return sum(inChunks(await this.#listing.ids(selection)), async (chunk) => {
      // Since the list was made, some may have been revived or have run.
      const ids = await this.#listing.ids({ ...selection, ids: chunk });
      return applied(await this.retry(ids, terms));
    });
  }

  removeMany(selection: Selection): Promise<number> {
    return sum(this.#listing.pages(selection), async (ids) => applied(await this.remove(ids)));
  }

  #read(ids: number[]): Promise<Map<number, JobBrief>> {
    return pickFromJobs(this.#backend.retrying, ids, ({ id, task, queue, meta, policy }) => ({
      id,
      task,
      queue,
      meta,
      policy,
    }));
  }
}

const UNFINISHED = ["waiting", "running"] as const;

function applied(refusals: Array<Refusal | null>): number {
  return refusals.filter((refusal) => refusal === null).length;
}

async function sum(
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
