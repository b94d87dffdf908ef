import type { ClaimedJob, ClaimRequest, Exchanged, Report } from "../index.js";

type Finish = Report & { type: "finished" };

/** Jobs as `start_jobs` gives them. */
interface Batch {
  ids: number[];
  claims: number[];
  tasks: string[];
  queues: string[];
  inputs: Array<string | null>;
  priorities: number[];
  policies: Array<string | null>;
  metas: Array<string | null>;
  keys: Array<string | null>;
  spent: number[];
  losses: number[];
  runAts: number[];
  lender: number | null;
}

/** What the `exchange` routine answers. */
export interface ExchangeAnswer extends Omit<Exchanged, "jobs"> {
  /** The finishes that do not stand. `accepted` is about the other reports. */
  refused: number[];
  batches: Batch[];
  /** Whether it may have made a job ready, or ended one that was not reported. */
  stirred: boolean;
}

const arrayOf = (jobs: Report[], field: "id" | "claim") => `{${jobs.map((job) => job[field])}}`;

/** JSON has no infinity. */
export const bounded = (count: number): number => Math.min(count, Number.MAX_SAFE_INTEGER);

function requestArgs(request: ClaimRequest): object {
  // Every worker locks its limited tasks in the same order.
  const tasks = request.tasks.toSorted((a, b) => (a.name < b.name ? -1 : 1));
  return {
    ...request,
    queues: [...new Set(request.queues)],
    minPriority: String(request.minPriority),
    maxLosses: tasks.map(({ maxLosses }) => bounded(maxLosses)),
    tasks: tasks.map(({ name, most, concurrency, rate }) => ({
      name,
      most: bounded(most),
      concurrency: concurrency === null ? undefined : bounded(concurrency),
      rate: rate ?? undefined,
    })),
  };
}

function jobsOf(batch: Batch): ClaimedJob[] {
  const jobAt = (id: number, at: number) => ({
    id,
    claim: batch.claims[at],
    task: batch.tasks[at],
    queue: batch.queues[at],
    input: batch.inputs[at],
    priority: batch.priorities[at],
    policy: batch.policies[at],
    meta: batch.metas[at],
    key: batch.keys[at],
    spent: batch.spent[at],
    losses: batch.losses[at],
    runAt: batch.runAts[at],
    lender: batch.lender,
  });
  return batch.ids.map(jobAt) as ClaimedJob[];
}

/** The jobs in the order of the walk, and then those of the lenders. */
function inOrder(jobs: ClaimedJob[], { queues, strictOrder }: ClaimRequest): ClaimedJob[] {
  const rank = (job: ClaimedJob) => (strictOrder ? queues.indexOf(job.queue) : 0);
  return jobs
    .filter(({ lender }) => lender === null)
    .sort((a, b) => rank(a) - rank(b) || b.priority - a.priority || a.id - b.id)
    .concat(jobs.filter(({ lender }) => lender !== null));
}

/**
 * The arguments of the `exchange` routine, and how to read its answer. Finishes, which are nearly all
 * reports, go as columns sorted by id, for one UPDATE. A second report on the same job goes with the others.
 */
export function packExchange(
  reports: Report[],
  request: ClaimRequest | null,
): { args: object; unpack(answer: ExchangeAnswer): Exchanged } {
  const finishes = new Map<number, Finish>();
  const others: Report[] = [];
  const placeInOthers = reports.map((report) => {
    if (report.type !== "finished" || finishes.has(report.id)) return others.push(report) - 1;
    finishes.set(report.id, report);
    return undefined;
  });
  const sorted = [...finishes.values()].sort((a, b) => a.id - b.id);
  const args = {
    ids: arrayOf(sorted, "id"),
    claims: arrayOf(sorted, "claim"),
    results: sorted.map(({ result }) => result),
    ...(others.length > 0 && { others, otherIds: arrayOf(others, "id") }),
    ...(request && { request: requestArgs(request) }),
  };
  const unpack = (answer: ExchangeAnswer): Exchanged => {
    const { now, registered, more, nextDue } = answer;
    const refused = new Set(answer.refused);
    const accepted = reports.map(({ id }, index) => {
      const place = placeInOthers[index];
      return place === undefined ? !refused.has(id) : answer.accepted[place] === true;
    });
    const jobs = request ? inOrder(answer.batches.flatMap(jobsOf), request) : [];
    return { now, accepted, jobs, registered, more, nextDue };
  };
  return { args, unpack };
}
