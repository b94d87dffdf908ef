import type { Encoded } from "../../../base/index.js";
import {
  type JobKey,
  type JobOutcome,
  type JobRecord,
  type JobStatus,
  MAX_ANSWER_BYTES,
  type Pairs,
  STEP,
  type Store,
  type StoreEnding,
  type StoreFailure,
} from "../../index.js";
import { splitIntoChunks } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";
import { padId } from "../encoding.js";

/** How many jobs one script reads in full, and how many parents and children of each. */
const MAX_JOBS_PER_READ = 100;
const MAX_RELATIVES_PER_READ = 20;

/** A job's record in Redis, which lacks the fields that have their defaults. */
type StoredRecord = Pick<JobRecord, "task" | "queue" | "status" | "created" | "runAt"> &
  Partial<Omit<JobRecord, "id" | "maker" | "key">> & {
    id: string;
    maker?: string;
    key?: Omit<JobKey, "rate"> & Partial<JobKey>;
  };

type FoundJob = { job: StoredRecord; parents: string[]; children: string[] };
/** The names of notes or steps, and their texts unless those are too large for one answer. */
type NamedTexts = [names: string[], texts: Array<string | null>];
type JobTexts = [
  input: Encoded,
  result: Encoded,
  notes: NamedTexts,
  steps: NamedTexts,
  errors: string[],
];

/** Notes or steps, by name. */
export function toPairs([names, texts]: NamedTexts): Pairs {
  const pairs = names
    .map((name, at) => [name, texts[at]])
    .filter(([, text]) => text !== null) as Pairs;
  return pairs.sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
}

function toRecord({ job, parents, children }: FoundJob, texts: JobTexts): JobRecord {
  const [input, result, notes, steps, errors] = texts;
  const { task, queue, status, created, runAt, key, maker, lax = false } = job;
  const { priority = 0, spent = 0, retries = 0, claims = 0, losses = 0, progress = 0 } = job;
  const { policy = null, meta = null, unique = null, batch = null, worker = null } = job;
  const { failure = null, started = null, retried = null, finished = null, expires = null } = job;
  return {
    id: Number(job.id),
    task,
    queue,
    input,
    priority,
    policy,
    meta,
    lax,
    unique,
    batch,
    status,
    result,
    failure,
    worker,
    spent,
    retries,
    claims,
    losses,
    ...(job.postponements && { postponements: job.postponements }),
    progress,
    created,
    runAt,
    started,
    retried,
    finished,
    expires,
    key: key ? { ...key, rate: key.rate ?? null } : null,
    maker: maker ? Number(maker) : null,
    notes: toPairs(notes),
    steps: toPairs(steps),
    errors: errors.map((json) => JSON.parse(json)),
    parents: parents.map(Number),
    children: children.map(Number),
  };
}

/**
 * Yields the parents or children of `ids`, a page at a time. The caller may append to `ids`
 * meanwhile. `rewired` is a counter that changes whenever a stored job's parents are replaced.
 */
export async function* readRelatives(
  runner: ScriptRunner,
  kind: "parents" | "children",
  ids: string[],
): AsyncGenerator<{ relatives: string[]; rewired: string }> {
  let after: string | undefined;
  for (let from = 0; from < ids.length; ) {
    const [{ done, rewired }, relatives] = await runner.runWithTexts<
      { done: number; rewired: string },
      string[]
    >("relatives", { kind, ids: ids.slice(from, from + STEP), after });
    from += done;
    after = relatives[STEP - 1];
    yield { relatives, rewired };
  }
}

/** Fetches, in steps, the parts of a job that were too large for the `read` script's reply. */
async function fetchRest(runner: ScriptRunner, found: FoundJob, [, , notes, steps]: JobTexts) {
  const { id } = found.job;
  for (const kind of ["parents", "children"] as const) {
    if (found[kind].length < MAX_RELATIVES_PER_READ) continue;
    found[kind] = [];
    for await (const { relatives } of readRelatives(runner, kind, [id]))
      found[kind].push(...relatives);
  }
  for (const [kind, [all, texts]] of Object.entries({ notes, steps })) {
    while (texts.length < all.length) {
      const names = all.slice(texts.length, texts.length + STEP);
      const [, more] = await runner.runWithTexts<true, NamedTexts[1]>("texts", { kind, id, names });
      texts.push(...more);
    }
  }
}

/**
 * `Store.read`. Whatever `maxBytes` is, one script returns at most `MAX_ANSWER_BYTES`, or a single job.
 */
export async function read(
  runner: ScriptRunner,
  ids: number[],
  maxBytes = Number.POSITIVE_INFINITY,
): ReturnType<Store["read"]> {
  type Step = { now: number; found: FoundJob[]; used: number; done: number };
  const jobs: JobRecord[] = [];
  for (let from = 0, bytesLeft = maxBytes; ; ) {
    const chunk = ids.slice(from, from + MAX_JOBS_PER_READ);
    const isLastReply = bytesLeft <= MAX_ANSWER_BYTES;
    const [{ now, found, used, done }, texts] = await runner.runWithTexts<Step, JobTexts[]>(
      "read",
      {
        ids: chunk.map(padId),
        relatives: MAX_RELATIVES_PER_READ,
        maxBytes: Math.min(bytesLeft, MAX_ANSWER_BYTES),
        mustReturnOne: jobs.length === 0 || !isLastReply,
      },
    );
    for (const [index, each] of found.entries()) {
      await fetchRest(runner, each, texts[index] as JobTexts);
      jobs.push(toRecord(each, texts[index] as JobTexts));
    }
    from += done;
    bytesLeft -= used;
    if (from === ids.length) return { now, jobs };
    if (isLastReply && done < chunk.length) return { now, jobs, unread: ids.length - from };
  }
}

/** The outcomes of any number of jobs, with at least one result and others within `maxBytes`. */
async function outcomesWithin(runner: ScriptRunner, ids: number[], maxBytes: number) {
  type Row = [
    id: string,
    status: JobStatus,
    failure: StoreFailure | false,
    overdue: boolean,
    result: "none" | "given" | "cut",
  ];
  const all: JobOutcome[] = [];
  let used = 0;
  for (const chunk of splitIntoChunks(ids)) {
    const args = { ids: chunk.map(padId), maxBytes, used };
    const [step, results]: [{ rows: Row[]; used: number }, string[]] = await runner.runWithTexts(
      "outcomes",
      args,
    );
    used = step.used;
    let taken = 0;
    for (const [id, status, failure, overdue, kind] of step.rows) {
      const result = kind === "given" ? (results[taken++] as string) : null;
      const outcome = { id: Number(id), status, result, failure: failure || null, overdue };
      all.push(kind === "cut" ? { ...outcome, isCut: true } : outcome);
    }
  }
  return all;
}

/**
 * `Store.outcomes`. Without `maxBytes`, it asks again for the results that did not fit in one
 * reply.
 */
export async function outcomes(
  runner: ScriptRunner,
  ids: number[],
  maxBytes?: number,
): Promise<JobOutcome[]> {
  if (maxBytes !== undefined) return outcomesWithin(runner, ids, maxBytes);
  const whole: JobOutcome[] = [];
  let wanted = ids;
  do {
    const found = await outcomesWithin(runner, wanted, MAX_ANSWER_BYTES);
    for (const outcome of found) if (!outcome.isCut) whole.push(outcome);
    wanted = found.filter(({ isCut }) => isCut).map(({ id }) => id);
  } while (wanted.length > 0);
  return whole;
}

/** `Store.takeEndings`. */
export async function takeEndings(runner: ScriptRunner): Promise<StoreEnding[]> {
  type StoredEnding = {
    id: string;
    task: string;
    queue: string;
    failure?: StoreFailure;
    reason?: string;
  };
  const endings = await runner.run<StoredEnding[]>("takeEndings");
  return endings.map(({ id, task, queue, failure = null, reason = null }) => {
    return { id: Number(id), task, queue, failure, reason };
  });
}
