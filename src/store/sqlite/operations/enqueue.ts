// Adds jobs, or merges them into their duplicates.
import { type Inserted, type Insertion, type NewJob, TOKEN_TTL } from "../../index.js";
import {
  checkInsertion,
  findOrAdd,
  nextStatus,
  planMerge,
  resolveTimes,
  TRANSITIONS,
} from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { replaceInput, storeInput } from "../tables/inputs.js";
import { type Row, readRow } from "../tables/jobs.js";
import { applyTransition, detach, enterStatus } from "../tables/lifecycle.js";
import { SqliteLookups } from "../tables/lookups.js";
import { addParents } from "../tables/parents.js";
import { SqliteUniquePeriods } from "../tables/unique-periods.js";

const NO_PARENTS = { openParents: 0, badParents: 0 };

/** The rest of the `Row` of a job that has just been inserted. */
const NEW_ROW = {
  failure: null,
  claims: 0,
  losses: 0,
  leaseRound: null,
  hasChildren: 0,
  turn: null,
};

const MAKE_LAX_IF_CHILD = `UPDATE jobwarden_jobs SET lax = 1
  WHERE id = ? AND EXISTS (SELECT 1 FROM jobwarden_edges WHERE child = ?)`;

/** Merges a new job into its duplicate, and returns the id of that. Undefined if the job is to be added. */
function mergeIntoDuplicate(
  tx: Transaction,
  job: NewJob,
  isScheduled: boolean,
): number | undefined {
  if (job.unique === null) return undefined;
  const { db, now } = tx;
  const newest = db.get<{ id: number; maker: number | null }>(
    `SELECT id, maker FROM jobwarden_jobs INDEXED BY jobwarden_unique
     WHERE unique_name = ? AND outcome IS NULL ORDER BY id DESC LIMIT 1`,
    job.unique,
  );
  if (!newest) return undefined;
  const { id, maker } = newest;
  const existing = Object.assign(readRow(tx, id) as Row, { maker });
  const plan = planMerge(existing, job, isScheduled, now);
  if (!plan) return undefined;
  if (plan.maker !== maker)
    db.run("UPDATE jobwarden_jobs SET maker = ? WHERE id = ?", plan.maker, id);
  if (plan.expires !== existing.expires)
    db.run("UPDATE jobwarden_jobs SET expires = ? WHERE id = ?", plan.expires, id);
  if (plan.becomesLax) existing.lax = db.run(MAKE_LAX_IF_CHILD, id, id);
  if (plan.takesInput) replaceInput(tx, id, job.input);
  if (plan.runAt !== undefined) {
    detach(tx, existing);
    existing.runAt = plan.runAt;
    // This has a statement of its own because a job that fails for a parent keeps the new time too.
    db.run("UPDATE jobwarden_jobs SET run_at = ? WHERE id = ?", plan.runAt, id);
    applyTransition(tx, existing, TRANSITIONS.debounce);
  }
  return id;
}

function addJob(tx: Transaction, job: NewJob, parents: number[]): number {
  const { db, now } = tx;
  const { task, queue, lax, key } = job;
  const id = tx.nextId();
  const { runAt, expires } = resolveTimes(job, now);
  const { openParents, badParents } = parents.length > 0 ? addParents(tx, id, parents) : NO_PARENTS;
  const facts = {
    started: null,
    openParents,
    badParents,
    lax: Number(lax),
    runAt,
    key: key?.name ?? null,
  };
  const status = nextStatus(TRANSITIONS.enqueue, "absent", facts, now);
  db.run(
    `INSERT INTO jobwarden_jobs (id, task, queue, status, priority, created, run_at, expires, lax,
       open_parents, bad_parents, key, key_concurrency, key_limit, key_per, unique_name, batch, maker,
       policy, meta, input) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
    id,
    task,
    queue,
    status,
    job.priority,
    now,
    runAt,
    expires,
    facts.lax,
    openParents,
    badParents,
    facts.key,
    key?.concurrency ?? null,
    key?.rate?.limit ?? null,
    key?.rate?.per ?? null,
    job.unique,
    job.batch,
    job.maker,
    job.policy,
    job.meta,
    storeInput(tx, id, job.input),
  );
  tx.countNew({ queue, task, status });
  for (const note of job.notes) db.run("INSERT INTO jobwarden_notes VALUES (?, ?, ?)", id, ...note);
  // For these two statuses the INSERT is not enough: the job needs a turn at its key, or an outcome.
  if (status === "parked" || status === "failed") {
    const row: Row = { id, task, queue, status, expires, ...facts, ...NEW_ROW };
    enterStatus(tx, row, TRANSITIONS.enqueue, status);
  }
  return id;
}

/** Applies one `Insertion`. */
export function insert(tx: Transaction, insertion: Insertion): Inserted {
  const { db } = tx;
  const answer = checkInsertion(new SqliteLookups(db), insertion);
  if (answer) return answer;

  const { jobs, step, schedule } = insertion;
  const ids: number[] = [];
  const existing: number[] = [];
  const periods = new SqliteUniquePeriods(tx);
  for (const job of jobs) {
    const duplicate = mergeIntoDuplicate(tx, job, schedule !== undefined);
    const siblings = job.siblings.map((index) => ids[index] as number);
    const { id, isNew } = findOrAdd(periods, job, duplicate, () =>
      addJob(tx, job, job.parents.concat(siblings)),
    );
    if (!isNew) existing.push(ids.length);
    ids.push(id);
  }
  if (step) {
    const json = JSON.stringify(ids);
    db.run("INSERT INTO jobwarden_steps VALUES (?, ?, ?)", step.id, step.name, json);
    db.run(
      "INSERT OR IGNORE INTO jobwarden_readers SELECT value, ? FROM json_each(?)",
      step.id,
      json,
    );
  }
  if (schedule) {
    const { name, version, definition, nextRun, lastRun } = schedule.record;
    db.run(
      "REPLACE INTO jobwarden_schedules VALUES (?, ?, ?, ?, ?)",
      name,
      version,
      definition,
      nextRun,
      lastRun,
    );
  }
  return { ids, existing };
}

/** `Store.enqueue`. */
export function enqueue(
  tx: Transaction,
  insertions: Insertion[],
  token: string | undefined,
): Inserted[] {
  const apply = () => insertions.map((insertion) => insert(tx, insertion));
  if (token === undefined) return apply();
  const [earlier] = tx.db.values<string>(
    "SELECT json AS value FROM jobwarden_tokens WHERE token = ?",
    token,
  );
  if (earlier) return JSON.parse(earlier);
  const answer = apply();
  tx.db.run(
    "INSERT INTO jobwarden_tokens VALUES (?, ?, ?)",
    token,
    JSON.stringify(answer),
    tx.now + TOKEN_TTL,
  );
  return answer;
}
