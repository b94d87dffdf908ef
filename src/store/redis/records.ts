import type { Encoded } from "../../base/index.js";
import {
  type JobKey,
  type JobOutcome,
  type JobRecord,
  type JobStatus,
  type Pairs,
  STEP,
  type StoreFailure,
} from "../index.js";
import type { Session } from "./session.js";
import { padded, piecesOf } from "./wire.js";

/** How many jobs one script reads in full, and how many parents and children of each. */
const JOBS_READ = 100;
const RELATIVES_READ = 20;

/** A job's record in Redis, which lacks the fields that are at their defaults. */
type Stored = Pick<JobRecord, "task" | "queue" | "status" | "created" | "runAt"> &
  Partial<Omit<JobRecord, "id" | "maker" | "key">> & {
    id: string;
    maker?: string;
    key?: Omit<JobKey, "rate"> & Partial<JobKey>;
  };

type Found = { job: Stored; parents: string[]; children: string[] };
type JobTexts = [
  input: Encoded,
  result: Encoded,
  notes: string[],
  steps: string[],
  errors: string[],
];

function pairsOf(flat: string[]): Pairs {
  const pairs = piecesOf(flat, 2).filter((pair) => pair.length > 0) as Pairs;
  return pairs.sort(([a], [b]) => Buffer.compare(Buffer.from(a), Buffer.from(b)));
}

function recordOf({ job, parents, children }: Found, texts: JobTexts): JobRecord {
  const [input, result, notes, steps, errors] = texts;
  const { task, queue, status, created, runAt, key, maker, lax = false } = job;
  const { priority = 0, spent = 0, retries = 0, claims = 0, losses = 0, progress = 0 } = job;
  const { policy = null, meta = null, unique = null, batch = null, worker = null } = job;
  const { failure = null, started = null, retried = null, finished = null, expires = null } = job;
  return {
    ...{ id: Number(job.id), task, queue, input, priority, policy, meta, lax, unique, batch },
    ...{ status, result, failure, worker, spent, retries, claims, losses, progress },
    ...{ created, runAt, started, retried, finished, expires },
    key: key ? { ...key, rate: key.rate ?? null } : null,
    maker: maker ? Number(maker) : null,
    notes: pairsOf(notes),
    steps: pairsOf(steps),
    errors: errors.map((json) => JSON.parse(json)),
    parents: parents.map(Number),
    children: children.map(Number),
  };
}

/**
 * Gives the parents or children of `ids`, a step at a time. `ids` may grow meanwhile. `rewired`
 * changes whenever a stored job is given other parents.
 */
export async function* relativesOf(
  session: Session,
  kind: "parents" | "children",
  ids: string[],
): AsyncGenerator<{ relatives: string[]; rewired: string }> {
  let after: string | undefined;
  for (let from = 0; from < ids.length; ) {
    const [{ done, rewired }, relatives] = await session.call<
      { done: number; rewired: string },
      string[]
    >("relatives", { kind, ids: ids.slice(from, from + STEP), after });
    from += done;
    after = relatives[STEP - 1];
    yield { relatives, rewired };
  }
}

/** `Store.read`. */
export async function read(
  session: Session,
  ids: number[],
): Promise<{ now: number; jobs: JobRecord[] }> {
  const all = { now: 0, jobs: [] as JobRecord[] };
  for (const piece of piecesOf(ids, JOBS_READ)) {
    const [{ now, found }, texts] = await session.call<{ now: number; found: Found[] }, JobTexts[]>(
      "read",
      { ids: piece.map(padded), relatives: RELATIVES_READ },
    );
    all.now = now;
    for (const [index, each] of found.entries()) {
      for (const kind of ["parents", "children"] as const) {
        if (each[kind].length < RELATIVES_READ) continue;
        each[kind] = [];
        for await (const { relatives } of relativesOf(session, kind, [each.job.id])) {
          each[kind].push(...relatives);
        }
      }
      all.jobs.push(recordOf(each, texts[index] as JobTexts));
    }
  }
  return all;
}

/** `Store.outcomes`. */
export async function outcomes(session: Session, ids: number[]): Promise<JobOutcome[]> {
  type Row = [id: number, status: JobStatus, failure: StoreFailure | null, overdue: boolean];
  const [rows, results] = await session.call<Row[], Encoded[]>("outcomes", {
    ids: ids.map(padded),
  });
  return rows.map(([id, status, failure, overdue], index) => {
    return { id, status, result: results[index] ?? null, failure, overdue };
  });
}
