import type { Encoded } from "../../../base/index.js";
import type {
  ClaimableTask,
  ClaimedJob,
  ClaimRequest,
  Exchanged,
  Pairs,
  Report,
} from "../../index.js";
import { Chunker } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";
import { encodeRate, padId, toFinite } from "../encoding.js";
import { toPairs } from "./read.js";

/** A claimed job as lua/operations/exchange.lua returns it. Its numbers come as text. */
type ClaimedRow = [
  id: string,
  claim: string,
  task: string,
  queue: string,
  priority: string,
  policy: string | false,
  meta: string | false,
  key: string | false,
  spent: string,
  losses: string,
  runAt: string,
  lender: string | false,
  rareFields?: RareFields,
];

/** `notes` has names and texts in turn. It is true if they are too large, and false if there are none. */
type RareFields = [
  mustStartNow: boolean,
  wasReopened: boolean,
  postponements: number,
  notes: string[] | boolean,
];

type Answer = Omit<Exchanged, "accepted" | "jobs"> & { refused: number[] };
type Claimed = [rows: string, inputs: Encoded[]] | undefined;

function resultOrError(report: Report): Encoded {
  if (report.type === "finished") return report.result;
  return report.type === "release" ? null : report.error;
}

/** The `ReleaseCause` or the delay of a report that makes its job wait again. Otherwise false. */
function delayOrCause(report: Report): number | string | false {
  if (report.type === "release" && report.cause) return report.cause;
  return "delay" in report && toFinite(report.delay);
}

/** The fields that few reports have. False if this one has none. */
function pickExtras(report: Report): object | false {
  const { hold } = report;
  if (report.type !== "release") return hold ? { hold } : false;
  const { isPostponed, unlessStep } = report;
  return hold || isPostponed || unlessStep !== undefined
    ? { hold, isPostponed, unlessStep }
    : false;
}

/**
 * Encodes the tasks so that a script can find one without decoding the others. NUL is safe as a
 * delimiter, since no name contains it.
 */
function encodeTasks(tasks: ClaimableTask[]): string {
  let text = "";
  for (const { name, most, concurrency, rate, maxLosses } of tasks) {
    text += `\n\0${name}\0{"most":${toFinite(most)},"maxLosses":${toFinite(maxLosses)}`;
    if (concurrency !== null) text += `,"concurrency":${toFinite(concurrency)}`;
    text += rate ? `,"rate":${JSON.stringify(encodeRate(rate))}}` : "}";
  }
  return text;
}

function encodeRequest(request: ClaimRequest) {
  const { worker, round, queues, strictOrder, suspect, only, maxBytes } = request;
  return {
    worker,
    round,
    queues,
    strictOrder,
    suspect,
    count: toFinite(request.count),
    spare: toFinite(request.spare),
    minPriority: toFinite(request.minPriority),
    lenders: request.lenders.map(padId),
    only: only && { id: padId(only.id), early: only.early, reopen: only.reopen },
    maxBytes: maxBytes === undefined ? undefined : toFinite(maxBytes),
  };
}

function encodeArguments(reports: Report[], request: ClaimRequest | null): string {
  return JSON.stringify({
    request: request ? encodeRequest(request) : undefined,
    ids: reports.map(({ id }) => padId(id)),
    claims: reports.map(({ claim }) => claim),
    types: reports.map(({ type }) => type),
    texts: reports.map((report) => resultOrError(report) ?? false),
    releases: reports.map(delayOrCause),
    extras: reports.some(pickExtras) ? reports.map(pickExtras) : undefined,
  });
}

function toSortedPairs(flat: string[]): Pairs {
  return toPairs([flat.filter((_, at) => at % 2 === 0), flat.filter((_, at) => at % 2 === 1)]);
}

function toClaimedJob(row: ClaimedRow, input: Encoded): ClaimedJob {
  const [
    id,
    claim,
    task,
    queue,
    priority,
    policy,
    meta,
    key,
    spent,
    losses,
    runAt,
    lender,
    rareFields,
  ] = row;
  const job: ClaimedJob = {
    id: Number(id),
    claim: Number(claim),
    task,
    queue,
    input,
    priority: Number(priority),
    policy: policy === false ? null : policy,
    meta: meta === false ? null : meta,
    key: key === false ? null : key,
    spent: Number(spent),
    losses: Number(losses),
    runAt: Number(runAt),
    lender: lender === false ? null : Number(lender),
  };
  if (!rareFields) return job;
  const [mustStartNow, wasReopened, postponements, notes] = rareFields;
  if (postponements > 0) job.postponements = postponements;
  if (notes) job.notes = notes === true ? null : toSortedPairs(notes);
  if (mustStartNow) job.mustStartNow = true;
  if (wasReopened) job.wasReopened = true;
  return job;
}

/**
 * `Store.exchange`. If the reports are too many for one script, they are sent in several, and only
 * the last one claims.
 */
export async function exchange(
  runner: ScriptRunner,
  reports: Report[],
  request: ClaimRequest | null,
): Promise<Exchanged> {
  const chunks = new Chunker<Report>();
  for (const report of reports) chunks.add(report, 1, resultOrError(report)?.length ?? 0);
  const accepted = reports.map(() => true);
  for (let index = 0, sent = 0; ; index++) {
    const chunk = chunks.all[index] as Report[];
    const isLast = index === chunks.all.length - 1;
    const [{ refused, ...answer }, claimed] = await runner.runWithTexts<Answer, Claimed>(
      "exchange",
      encodeArguments(chunk, isLast ? request : null),
      { raw: isLast && request ? encodeTasks(request.tasks) : "" },
    );
    for (const position of refused) accepted[sent + position] = false;
    sent += chunk.length;
    if (!isLast) continue;
    const [rows, inputs] = claimed ?? ["[]", []];
    const jobs = (JSON.parse(rows) as ClaimedRow[]).map((row, at) =>
      toClaimedJob(row, inputs[at] ?? null),
    );
    return { ...answer, accepted, jobs };
  }
}
