// The rules of `JobKey`: which of a key's jobs may be claimed.
import { STEP } from "../../index.js";
import { countClaim, uncountClaim, usage } from "./rates.js";
import { type Row, recount, setWaiting } from "./jobs.js";
import type { Transaction } from "../connection/transaction.js";

/** The jobs of one key, queue and task that wait for the key. */
interface KeyQueue {
  queue: string;
  task: string;
  /** The job that was admitted and has not been claimed. */
  admitted: number | null;
  /** No parked job has a lower turn. It can be too low, and is corrected when read. Null: none is parked. */
  lowestTurn: number | null;
}

/** A key that has holders. One without any has no row. */
interface KeyState {
  name: string;
  holders: number;
  turns: number;
  queues: KeyQueue[];
}

type JobName = Pick<Row, "id" | "queue" | "task">;

/** What a key needs to know to admit a job. */
interface KeyTerms extends Pick<Row, "id" | "run_at"> {
  turn: number;
  holds: number;
  key_concurrency: number;
  key_limit: number | null;
  key_per: number;
}

type KeyedJob = KeyTerms & JobName & Pick<Row, "status">;

const TERMS = "id, run_at, turn, holds, key_concurrency, key_limit, key_per";
const BY_ID = `SELECT ${TERMS}, queue, task, status FROM jobwarden_jobs WHERE id = ?`;
const FIRST_PARKED = `SELECT ${TERMS} FROM jobwarden_jobs INDEXED BY jobwarden_parked
  WHERE status = 'parked' AND key = ? AND queue = ? AND task = ? ORDER BY turn LIMIT 1`;
const LEAVE =
  "UPDATE jobwarden_jobs SET turn = NULL, holds = 0 WHERE id = ? AND holds = ? AND turn IS NOT NULL";

function keyedJob({ db }: Transaction, id: number): KeyedJob {
  return db.get(BY_ID, id) as KeyedJob;
}

function load({ db }: Transaction, name: string): KeyState {
  const row = db.get<{ holders: number; turns: number; queues: string }>(
    "SELECT holders, turns, queues FROM jobwarden_keys WHERE key = ?",
    name,
  );
  if (!row) return { name, holders: 0, turns: 0, queues: [] };
  return { name, holders: row.holders, turns: row.turns, queues: JSON.parse(row.queues) };
}

function save({ db }: Transaction, { name, holders, turns, queues }: KeyState): void {
  if (holders === 0) db.run("DELETE FROM jobwarden_keys WHERE key = ?", name);
  else {
    const inUse = queues.filter((each) => each.admitted !== null || each.lowestTurn !== null);
    const sql = "REPLACE INTO jobwarden_keys VALUES (?, ?, ?, ?)";
    db.run(sql, name, holders, turns, JSON.stringify(inUse));
  }
}

function queueOf(key: KeyState, { queue, task }: JobName): KeyQueue {
  const known = key.queues.find((each) => each.queue === queue && each.task === task);
  if (known) return known;
  const added = { queue, task, admitted: null, lowestTurn: null };
  key.queues.push(added);
  return added;
}

/** When the job's key rate has room again, or null if it has room now. */
function rateReopens(tx: Transaction, name: string, job: KeyTerms): number | null {
  if (job.key_limit === null) return null;
  const { used, lapses } = usage(tx, `key:${name}`, job.key_per);
  return used >= job.key_limit ? lapses : null;
}

/** Of the queues that have a parked job and no admitted one, the one whose turn seems to be next. */
function nextQueue({ queues }: KeyState): KeyQueue | undefined {
  let next: KeyQueue | undefined;
  for (const each of queues) {
    if (each.admitted !== null || each.lowestTurn === null) continue;
    if (each.lowestTurn < (next?.lowestTurn ?? Number.POSITIVE_INFINITY)) next = each;
  }
  return next;
}

/** Admits jobs for as long as the key may, and writes its state. */
function admit(tx: Transaction, key: KeyState): void {
  for (let next = nextQueue(key); next; next = nextQueue(key)) {
    const job = tx.db.get<KeyTerms>(FIRST_PARKED, key.name, next.queue, next.task);
    next.lowestTurn = job?.turn ?? null;
    if (!job || nextQueue(key) !== next) continue;
    if (!job.holds && key.holders >= job.key_concurrency) break;
    key.holders += 1 - job.holds;
    next.admitted = job.id;
    const reopens = rateReopens(tx, key.name, job);
    const status = reopens === null ? "ready" : "delayed";
    recount(tx, { queue: next.queue, task: next.task, status: "parked" }, status);
    const sql = "UPDATE jobwarden_jobs SET status = ?, run_at = ?, holds = 1 WHERE id = ?";
    tx.db.run(sql, status, reopens ?? job.run_at, job.id);
  }
  save(tx, key);
}

/** Parks a job without admitting any. It keeps its turn, if it has one. */
function addParked(
  tx: Transaction,
  key: KeyState,
  job: JobName & Pick<Row, "status" | "run_at" | "turn">,
): void {
  const own = queueOf(key, job);
  const turn = job.turn ?? ++key.turns;
  if (own.admitted === job.id) own.admitted = null;
  own.lowestTurn = Math.min(turn, own.lowestTurn ?? turn);
  recount(tx, job, "parked");
  const sql = "UPDATE jobwarden_jobs SET status = 'parked', run_at = ?, turn = ? WHERE id = ?";
  tx.db.run(sql, job.run_at, turn, job.id);
}

/** Parks a job at its key, which may admit it at once. */
export function park(tx: Transaction, job: Row, name: string): void {
  const key = load(tx, name);
  addParked(tx, key, job);
  admit(tx, key);
}

/** A job that the key had admitted has been claimed. `per` is the span of its rate, if it has one. */
export function noteClaim(tx: Transaction, job: JobName, name: string, per: number | null): void {
  const key = load(tx, name);
  queueOf(key, job).admitted = null;
  if (per !== null) {
    countClaim(tx, `key:${name}`, per);
    for (const { admitted } of key.queues) {
      const other = admitted === null ? undefined : keyedJob(tx, admitted);
      const reopens = other?.status === "ready" ? rateReopens(tx, name, other) : null;
      if (other && reopens !== null) setWaiting(tx, { ...other, run_at: reopens }, "delayed");
    }
  }
  admit(tx, key);
}

/** The claim of a job counts for nothing, so the job that was admitted in its place parks again. */
export function undoClaim(tx: Transaction, job: Row, name: string): void {
  uncountClaim(tx, `key:${name}`, job.started);
  const key = load(tx, name);
  const { admitted } = queueOf(key, job);
  const later = admitted === null ? undefined : keyedJob(tx, admitted);
  if (!later || later.turn <= (job.turn ?? 0)) return;
  addParked(tx, key, { ...later, run_at: Math.min(later.run_at, tx.now) });
  save(tx, key);
}

/**
 * Takes away the turn and hold of a job that is not parked. With `leaseKeepsHold`, the hold goes on
 * counting until `releaseHold`.
 */
export function leaveKey(
  tx: Transaction,
  job: JobName & Pick<Row, "key">,
  leaseKeepsHold = false,
): void {
  if (job.key === null) return;
  // A job that holds the key is the usual case, and takes one statement.
  const holds = tx.db.run(LEAVE, job.id, 1);
  if (holds === 0 && tx.db.run(LEAVE, job.id, 0) === 0) return;
  const key = load(tx, job.key);
  const own = queueOf(key, job);
  if (own.admitted === job.id) own.admitted = null;
  if (!leaseKeepsHold) key.holders -= holds;
  admit(tx, key);
}

/** Ends the hold that a detached lease had kept. */
export function releaseHold(tx: Transaction, name: string): void {
  const key = load(tx, name);
  key.holders--;
  admit(tx, key);
}

/** Whether a job would be ready if it parked now. */
export function wouldAdmit(tx: Transaction, id: number, name: string): boolean {
  const job = keyedJob(tx, id);
  if (rateReopens(tx, name, job) !== null) return false;
  const { holders, queues } = load(tx, name);
  if (queues.some(({ admitted }) => admitted === id)) return true;
  const hasWaiting =
    queues.some(({ admitted }) => admitted !== null) ||
    tx.db.get("SELECT 1 FROM jobwarden_jobs WHERE status = 'parked' AND key = ?", name);
  return !hasWaiting && (job.holds === 1 || holders < job.key_concurrency);
}

/** After a migration: version 1 admitted one job for a whole key, where now each queue and task gets one. */
export function admitAfterMigration(tx: Transaction): void {
  const sql = "SELECT key AS value FROM jobwarden_keys WHERE json_array_length(queues) > 1";
  for (const name of tx.db.values<string>(sql)) admit(tx, load(tx, name));
}

/** `Store.keyHolders`. */
export function keyHolders({ db }: Transaction, name: string): number[] {
  return db.values(
    `SELECT id AS value FROM jobwarden_jobs INDEXED BY jobwarden_holding
     WHERE holds = 1 AND key = ? ORDER BY id LIMIT ?`,
    name,
    STEP,
  );
}
