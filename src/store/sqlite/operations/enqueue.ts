import {
  type Claim,
  type Inserted,
  type Insertion,
  type NewJob,
  type ScheduleRecord,
  TOKEN_LIFE,
  timeOf,
} from "../../index.js";
import { link, unknownParent } from "../tables/parents.js";
import { place, setAside } from "../tables/lifecycle.js";
import { dueAt, isUnstarted, type Row, rowOf } from "../tables/jobs.js";
import type { Transaction } from "../connection/transaction.js";

const NO_PARENTS = { open_parents: 0, bad_parents: 0 };

const MAKE_LAX = `UPDATE jobwarden_jobs SET lax = 1
  WHERE id = ? AND EXISTS (SELECT 1 FROM jobwarden_edges WHERE child = ?)`;

/** Whether a job is running under this claim. */
function isCurrent({ db }: Transaction, { id, claim }: Claim): boolean {
  const sql = "SELECT 1 FROM jobwarden_jobs WHERE id = ? AND claims = ? AND status = 'running'";
  return db.get(sql, id, claim) !== undefined;
}

/**
 * The id of the unfinished job that stands for this one, brought up to date as `uniqueMode` describes.
 * `isTick` is set for a schedule's job.
 */
function merge(
  tx: Transaction,
  job: NewJob,
  runAt: number,
  expires: number | null,
  isTick: boolean,
): number | undefined {
  const { db, now } = tx;
  const newest = db.get<{ id: number; maker: number | null; expires: number | null }>(
    `SELECT id, maker, expires FROM jobwarden_jobs INDEXED BY jobwarden_unique
     WHERE unique_name = ? AND outcome IS NULL ORDER BY id DESC LIMIT 1`,
    job.unique,
  );
  if (!newest) return undefined;
  const { id } = newest;
  const duplicate = rowOf(tx, id) as Row;
  const ownExpiry = isUnstarted(duplicate) ? newest.expires : null;
  if (ownExpiry !== null && ownExpiry <= now) return undefined;
  if (job.uniqueMode !== "keep" && !isUnstarted(duplicate)) return undefined;
  if (newest.maker !== null && newest.maker !== job.maker)
    db.run("UPDATE jobwarden_jobs SET maker = NULL WHERE id = ?", id);
  if (ownExpiry !== null && !isTick) {
    const later = expires === null ? null : Math.max(expires, ownExpiry);
    db.run("UPDATE jobwarden_jobs SET expires = ? WHERE id = ?", later, id);
  }
  if (isUnstarted(duplicate) && !duplicate.lax && (job.lax || job.parents.length === 0)) {
    duplicate.lax = db.run(MAKE_LAX, id, id);
  }
  if (job.uniqueMode !== "keep")
    db.run("UPDATE jobwarden_jobs SET input = ? WHERE id = ?", job.input, id);
  if (job.uniqueMode === "debounce") {
    setAside(tx, duplicate);
    db.run("UPDATE jobwarden_jobs SET run_at = ? WHERE id = ?", runAt, id);
    place(tx, { ...duplicate, run_at: runAt });
  }
  return id;
}

function add(
  tx: Transaction,
  job: NewJob,
  runAt: number,
  expires: number | null,
  parents: number[],
): number {
  const { db, now } = tx;
  const { task, queue, key } = job;
  const id = tx.nextId();
  const counts = parents.length > 0 ? link(tx, id, parents) : NO_PARENTS;
  const isSimple = parents.length === 0 && (!key || runAt > now);
  const status = isSimple ? (runAt > now ? "delayed" : "ready") : "blocked";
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
    job.lax ? 1 : 0,
    counts.open_parents,
    counts.bad_parents,
    key?.name ?? null,
    key?.concurrency ?? null,
    key?.rate?.limit ?? null,
    key?.rate?.per ?? null,
    job.unique,
    job.batch,
    job.maker,
    job.policy,
    job.meta,
    job.input,
  );
  tx.count({ queue, task, status }, 1);
  for (const note of job.notes) db.run("INSERT INTO jobwarden_notes VALUES (?, ?, ?)", id, ...note);
  if (!isSimple) place(tx, rowOf(tx, id) as Row);
  return id;
}

function versionOf({ db }: Transaction, { name }: ScheduleRecord): string | null {
  const sql = "SELECT version AS value FROM jobwarden_schedules WHERE name = ?";
  return db.values<string>(sql, name)[0] ?? null;
}

/** Applies one `Insertion`. Every refusal comes before the first write. */
export function insert(tx: Transaction, { jobs, step, schedule }: Insertion): Inserted {
  const { db, now } = tx;
  if (step) {
    if (!isCurrent(tx, step)) return { refused: "fenced" };
    const sql = "SELECT json AS value FROM jobwarden_steps WHERE job = ? AND name = ?";
    const [earlier] = db.values<string>(sql, step.id, step.name);
    if (earlier) return { ids: JSON.parse(earlier), existing: jobs.map((_, index) => index) };
  }
  if (schedule && versionOf(tx, schedule.record) !== schedule.replaces)
    return { refused: "changed" };
  for (const job of jobs) {
    const refusal = unknownParent(tx, job.parents);
    if (refusal) return refusal;
  }

  const ids: number[] = [];
  const existing: number[] = [];
  for (const job of jobs) {
    const runAt = dueAt(job.runAt, now);
    const expires = job.expires && timeOf(job.expires, now);
    const duplicate =
      job.unique === null ? undefined : merge(tx, job, runAt, expires, schedule !== undefined);
    if (duplicate !== undefined) existing.push(ids.length);
    const siblings = job.siblings.map((index) => ids[index] as number);
    ids.push(duplicate ?? add(tx, job, runAt, expires, job.parents.concat(siblings)));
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
    tx.now + TOKEN_LIFE,
  );
  return answer;
}
