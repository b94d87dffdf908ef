import type { ClaimableTask, ClaimedJob, ClaimRequest, Exchanged, Report } from "../index.js";
import { compareClaimOrder } from "../rules/claim-picker.js";

type Finish = Report & { type: "finished" };

type Counters = [spent: number, losses: number, requeues: number, mustStartNow: 0 | 1];

const NO_COUNTS: Counters = [0, 0, 0, 0];

/** Jobs as `start_jobs` gives them. */
interface StartedJobs {
  ids: number[];
  claims: number[];
  tasks: string[];
  queues: string[];
  inputs: Array<string | null>;
  priorities: number[];
  policies: Array<string | null>;
  metas: Array<string | null>;
  keys: Array<string | null>;
  runAts: number[];
  /** By id, for the jobs that have any that is not 0. */
  counters: Record<number, Counters> | null;
}

/** What the `exchange` routine answers. */
export interface ExchangeAnswer extends Omit<Exchanged, "jobs" | "hasEndings"> {
  /** The finishes that do not stand. `accepted` is about the other reports. */
  refused: number[];
  started: StartedJobs | null;
  /** The jobs that were picked for lenders, in order. Not all need have been started. */
  lent: Array<[id: number, lender: number]> | null;
  wasReopened: true | null;
  hasEndings: true | null;
  /** Whether it may have made a job ready, or ended one that was not reported. */
  affectsOthers: boolean;
}

const arrayOf = (jobs: Report[], field: "id" | "claim") => `{${jobs.map((job) => job[field])}}`;

/** JSON has no infinity. */
export const bounded = (count: number): number => Math.min(count, Number.MAX_SAFE_INTEGER);

/** `maxBytes` as the server takes it: a whole number, or absent. */
export function byteLimit(maxBytes: number | undefined): number | undefined {
  return maxBytes === undefined ? undefined : Math.floor(bounded(maxBytes));
}

const hasLimit = ({ concurrency, rate }: ClaimableTask) => concurrency !== null || rate !== null;

/** In the order of the server's indexes, which is also the order in which every worker locks them. */
function sortedByName(tasks: ClaimableTask[]): ClaimableTask[] {
  return tasks
    .map((task) => ({ task, bytes: Buffer.from(task.name) }))
    .sort((a, b) => Buffer.compare(a.bytes, b.bytes))
    .map(({ task }) => task);
}

/**
 * A request as the `claim` routine reads it. Its tasks go as columns, since there may be hundreds. One
 * with a limit has a `most` of 0 there, and its own in `limits`.
 */
function requestArgs(request: ClaimRequest): object {
  const tasks = sortedByName(request.tasks);
  const limits = tasks.filter(hasLimit).map(({ name, most, concurrency, rate }) => [
    name,
    {
      most: bounded(most),
      concurrency: concurrency === null ? undefined : bounded(concurrency),
      rate: rate ?? undefined,
    },
  ]);
  return {
    ...request,
    queues: [...new Set(request.queues)],
    minPriority: String(request.minPriority),
    maxBytes: byteLimit(request.maxBytes),
    tasks: tasks.map(({ name }) => name),
    most: `{${tasks.map((task) => (hasLimit(task) ? 0 : bounded(task.most)))}}`,
    maxLosses: `{${tasks.map(({ maxLosses }) => bounded(maxLosses))}}`,
    limits: limits.length > 0 ? Object.fromEntries(limits) : undefined,
    changesJob: request.only?.early || request.only?.reopen || undefined,
  };
}

/** The jobs in the order of the walk, and then those of the lenders. */
function claimedJobs(answer: ExchangeAnswer, { queues, strictOrder }: ClaimRequest): ClaimedJob[] {
  const { started, wasReopened } = answer;
  if (!started) return [];
  const lenders = new Map(answer.lent);
  const lentIds = [...lenders.keys()];
  const rankOf = ({ id, queue, lender }: ClaimedJob) => {
    if (lender !== null) return queues.length + lentIds.indexOf(id);
    return strictOrder ? queues.indexOf(queue) : 0;
  };
  const ranked = started.ids.map((id, at) => {
    const [spent, losses, requeues, mustStartNow] = started.counters?.[id] ?? NO_COUNTS;
    const job = {
      id,
      claim: started.claims[at],
      task: started.tasks[at],
      queue: started.queues[at],
      input: started.inputs[at],
      priority: started.priorities[at],
      policy: started.policies[at],
      meta: started.metas[at],
      key: started.keys[at],
      spent,
      losses,
      runAt: started.runAts[at],
      lender: lenders.get(id) ?? null,
    } as ClaimedJob;
    if (mustStartNow) job.mustStartNow = true;
    if (wasReopened) job.wasReopened = true;
    const { queue, task, priority, runAt } = job;
    return { job, rank: rankOf(job), id, queue, task, priority, runAt, requeues, losses };
  });
  return ranked.sort((a, b) => a.rank - b.rank || compareClaimOrder(a, b)).map(({ job }) => job);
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
    const { now, registered, more, nextDue, hasEndings } = answer;
    const refused = new Set(answer.refused);
    const accepted = reports.map(({ id }, index) => {
      const place = placeInOthers[index];
      return place === undefined ? !refused.has(id) : answer.accepted[place] === true;
    });
    const jobs = request ? claimedJobs(answer, request) : [];
    return { now, accepted, jobs, registered, more, nextDue, ...(hasEndings && { hasEndings }) };
  };
  return { args, unpack };
}
