// Encodes reports and a claim request for routines/operations/exchange.sql, and decodes its answer.
import type {
  ClaimableTask,
  ClaimedJob,
  ClaimRequest,
  Exchanged,
  Pairs,
  Report,
} from "../index.js";
import { compareClaimOrder } from "../rules/claim-picker.js";

type Finish = Report & { type: "finished" };

type Counters = [
  spent: number,
  losses: number,
  requeues: number,
  mustStartNow: 0 | 1,
  postponements: number,
];

const NO_COUNTS: Counters = [0, 0, 0, 0, 0];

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
  /** By job id. A job whose counters are all 0 is left out. */
  counters: Record<number, Counters> | null;
  /** By job id. A job without notes is left out. */
  notes: Record<number, Pairs | null> | null;
}

/** What the `exchange` routine answers. */
export interface ExchangeAnswer extends Omit<Exchanged, "jobs" | "hasEndings"> {
  /** The ids of the `finished` reports that were refused. `accepted` covers the other reports. */
  refused: number[];
  started: StartedJobs | null;
  /** The jobs that were picked for lenders, in order. Some may not have been claimed. */
  lent: Array<[id: number, lender: number]> | null;
  wasReopened: true | null;
  hasEndings: true | null;
  /** Whether the call may have made a job ready, or ended a job that was not reported. */
  affectsOthers: boolean;
}

const toArrayLiteral = (jobs: Report[], field: "id" | "claim") =>
  `{${jobs.map((job) => job[field])}}`;

/** Replaces infinity, which JSON cannot carry, with the largest safe integer. */
export const toFinite = (count: number): number => Math.min(count, Number.MAX_SAFE_INTEGER);

/** `maxBytes` as the server takes it: a whole number, or absent. */
export function toByteLimit(maxBytes: number | undefined): number | undefined {
  return maxBytes === undefined ? undefined : Math.floor(toFinite(maxBytes));
}

const hasLimit = ({ concurrency, rate }: ClaimableTask) => concurrency !== null || rate !== null;

/**
 * Sorts by UTF-8 bytes, as the server's indexes do. Every worker also locks tasks in this order.
 */
function sortedByName(tasks: ClaimableTask[]): ClaimableTask[] {
  return tasks
    .map((task) => ({ task, bytes: Buffer.from(task.name) }))
    .sort((a, b) => Buffer.compare(a.bytes, b.bytes))
    .map(({ task }) => task);
}

/**
 * A request as the `claim` routine reads it. The tasks go as one array for each field, since there
 * may be hundreds. A task with a limit has 0 in the array `most`, and its real `most` in `limits`.
 */
function encodeRequest(request: ClaimRequest): object {
  const tasks = sortedByName(request.tasks);
  const limits = tasks.filter(hasLimit).map(({ name, most, concurrency, rate }) => [
    name,
    {
      most: toFinite(most),
      concurrency: concurrency === null ? undefined : toFinite(concurrency),
      rate: rate ?? undefined,
    },
  ]);
  return {
    ...request,
    queues: [...new Set(request.queues)],
    minPriority: String(request.minPriority),
    maxBytes: toByteLimit(request.maxBytes),
    tasks: tasks.map(({ name }) => name),
    most: `{${tasks.map((task) => (hasLimit(task) ? 0 : toFinite(task.most)))}}`,
    maxLosses: `{${tasks.map(({ maxLosses }) => toFinite(maxLosses))}}`,
    limits: limits.length > 0 ? Object.fromEntries(limits) : undefined,
    changesJob: request.only?.early || request.only?.reopen || undefined,
  };
}

/** The claimed jobs in claim order, followed by those that were claimed for lenders. */
function decodeClaimedJobs(
  answer: ExchangeAnswer,
  { queues, strictOrder }: ClaimRequest,
): ClaimedJob[] {
  const { started, wasReopened } = answer;
  if (!started) return [];
  const lenders = new Map(answer.lent);
  const lentIds = [...lenders.keys()];
  const getRank = ({ id, queue, lender }: ClaimedJob) => {
    if (lender !== null) return queues.length + lentIds.indexOf(id);
    return strictOrder ? queues.indexOf(queue) : 0;
  };
  const ranked = started.ids.map((id, at) => {
    const [spent, losses, requeues, mustStartNow, postponements] =
      started.counters?.[id] ?? NO_COUNTS;
    const notes = started.notes?.[id];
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
    if (postponements > 0) job.postponements = postponements;
    if (notes !== undefined) job.notes = notes;
    if (wasReopened) job.wasReopened = true;
    const { queue, task, priority, runAt } = job;
    return { job, rank: getRank(job), id, queue, task, priority, runAt, requeues, losses };
  });
  return ranked.sort((a, b) => a.rank - b.rank || compareClaimOrder(a, b)).map(({ job }) => job);
}

/**
 * Builds the arguments of the `exchange` routine, and a function that decodes its answer. Nearly
 * all reports are `finished`, so those go as arrays sorted by id, for a single UPDATE. A second
 * report on the same job goes in `others`, with the reports of other types.
 */
export function packExchange(
  reports: Report[],
  request: ClaimRequest | null,
): { args: object; unpack(answer: ExchangeAnswer): Exchanged } {
  const finishes = new Map<number, Finish>();
  const others: Report[] = [];
  const positionsInOthers = reports.map((report) => {
    if (report.type !== "finished" || report.hold || finishes.has(report.id))
      return others.push(report) - 1;
    finishes.set(report.id, report);
    return undefined;
  });
  const sorted = [...finishes.values()].sort((a, b) => a.id - b.id);
  const args = {
    ids: toArrayLiteral(sorted, "id"),
    claims: toArrayLiteral(sorted, "claim"),
    results: sorted.map(({ result }) => result),
    ...(others.length > 0 && { others, otherIds: toArrayLiteral(others, "id") }),
    ...(others.some(({ hold }) => hold) && { hasHolds: true }),
    ...(request && { request: encodeRequest(request) }),
  };
  const unpack = (answer: ExchangeAnswer): Exchanged => {
    const { now, registered, more, nextDue, hasEndings } = answer;
    const refused = new Set(answer.refused);
    const accepted = reports.map(({ id }, index) => {
      const position = positionsInOthers[index];
      return position === undefined ? !refused.has(id) : answer.accepted[position] === true;
    });
    const jobs = request ? decodeClaimedJobs(answer, request) : [];
    return { now, accepted, jobs, registered, more, nextDue, ...(hasEndings && { hasEndings }) };
  };
  return { args, unpack };
}
