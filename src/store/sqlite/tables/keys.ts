// Keeps each key's turns and holders, and applies the decisions of rules/keys.ts.
import { STEP } from "../../index.js";
import {
  canDelayForRate,
  canHoldKey,
  chooseAdmission,
  chooseNextKeyQueue,
  effectiveTurn,
  findReopenTime,
  type KeyHolds,
  keyRateName,
  mustRevokeAdmission,
  nextStatus,
  TRANSITIONS,
  type Transition,
  wouldAdmitAtOnce,
} from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { type CountedJob, type Row, SET_WAITING, StatusUpdate } from "./jobs.js";
import { countClaim, toStartLimits, uncountClaim } from "./rates.js";

/** The jobs of one key, queue and task that wait for the key. It is stored as JSON. */
interface KeyQueue {
  queue: string;
  task: string;
  /** The job that was admitted and has not been claimed. */
  admitted: number | null;
  /**
   * The `effectiveTurn` of the first parked job, or null if none is parked. It can be too low, and is
   * corrected when read.
   */
  lowestTurn: number | null;
}

/** A row of `jobwarden_keys`. A key without holders has no row. */
interface KeyState {
  name: string;
  holders: number;
  /** The last turn that was given out. */
  turns: number;
  queues: KeyQueue[];
}

type QueuedJob = Pick<Row, "id" | "queue" | "task">;

/** The columns of a job that its key needs in order to admit it. */
interface KeyColumns extends Pick<Row, "id" | "runAt"> {
  turn: number;
  holds: number;
  concurrency: number;
  rateLimit: number | null;
  ratePer: number;
}

const KEY_COLUMNS = `id, run_at AS runAt, turn, holds, key_concurrency AS concurrency,
  key_limit AS rateLimit, key_per AS ratePer`;
const BY_ID = `SELECT ${KEY_COLUMNS}, queue, task, status FROM jobwarden_jobs WHERE id = ?`;

/** A parked job without a turn is leaving the key in this transaction, and must not be admitted. */
const FIRST_PARKED = `SELECT ${KEY_COLUMNS} FROM jobwarden_jobs INDEXED BY jobwarden_parked
  WHERE status = 'parked' AND key = ? AND queue = ? AND task = ? AND turn IS NOT NULL
  ORDER BY turn LIMIT 1`;
const LEAVE =
  "UPDATE jobwarden_jobs SET turn = NULL, holds = 0 WHERE id = ? AND holds = ? AND turn IS NOT NULL";
const PARK = new StatusUpdate(() => "run_at = ?, turn = ?");
const ADMIT = new StatusUpdate(() => "run_at = ?, holds = 1");

function readKeyedJob({ db }: Transaction, id: number): KeyColumns & CountedJob {
  return db.get(BY_ID, id) as KeyColumns & CountedJob;
}

function loadKey({ db }: Transaction, name: string): KeyState {
  const row = db.get<{ holders: number; turns: number; queues: string }>(
    "SELECT holders, turns, queues FROM jobwarden_keys WHERE key = ?",
    name,
  );
  if (!row) return { name, holders: 0, turns: 0, queues: [] };
  return { name, holders: row.holders, turns: row.turns, queues: JSON.parse(row.queues) };
}

function saveKey({ db }: Transaction, { name, holders, turns, queues }: KeyState): void {
  if (holders === 0) db.run("DELETE FROM jobwarden_keys WHERE key = ?", name);
  else {
    const inUse = queues.filter((each) => each.admitted !== null || each.lowestTurn !== null);
    const sql = "REPLACE INTO jobwarden_keys VALUES (?, ?, ?, ?)";
    db.run(sql, name, holders, turns, JSON.stringify(inUse));
  }
}

function getKeyQueue(key: KeyState, { queue, task }: QueuedJob): KeyQueue {
  const known = key.queues.find((each) => each.queue === queue && each.task === task);
  if (known) return known;
  const added = { queue, task, admitted: null, lowestTurn: null };
  key.queues.push(added);
  return added;
}

function toHolds({ holders }: KeyState, { holds, concurrency }: KeyColumns): KeyHolds {
  return { isHolder: holds === 1, holders, concurrency };
}

/** When the hold and the rate of a job's key let it start. Null if they do now. */
function readReopenTime(tx: Transaction, name: string, job: KeyColumns): number | null {
  const rate = job.rateLimit === null ? null : { limit: job.rateLimit, per: job.ratePer };
  return findReopenTime(toStartLimits(tx), name, rate);
}

function findNextQueue({ queues }: KeyState): KeyQueue | undefined {
  return chooseNextKeyQueue(queues, ({ lowestTurn }) => lowestTurn);
}

/** Admits jobs for as long as the key allows, and then saves its state. */
function admitJobs(tx: Transaction, key: KeyState): void {
  for (let next = findNextQueue(key); next; next = findNextQueue(key)) {
    const { queue, task } = next;
    const job = tx.db.get<KeyColumns>(FIRST_PARKED, key.name, queue, task);
    // `lowestTurn` may have been too low, in which case another key queue can be next.
    next.lowestTurn = job ? effectiveTurn(job.turn, job.holds === 1) : null;
    if (!job || findNextQueue(key) !== next) continue;
    if (!canHoldKey(toHolds(key, job))) break;
    key.holders += 1 - job.holds;
    next.admitted = job.id;
    const reopens = readReopenTime(tx, key.name, job);
    const transition = chooseAdmission(reopens);
    const parked: CountedJob = { id: job.id, queue, task, status: "parked" };
    const sql = ADMIT.prepare(tx, parked, transition, nextStatus(transition, parked.status));
    tx.db.run(sql, reopens ?? job.runAt, job.id);
  }
  saveKey(tx, key);
}

/** Gives a job its turn in its key queue, unless it has one, and returns that turn. */
function joinKeyQueue(key: KeyState, job: QueuedJob & Pick<Row, "turn">): number {
  const keyQueue = getKeyQueue(key, job);
  const turn = job.turn ?? ++key.turns;
  if (keyQueue.admitted === job.id) keyQueue.admitted = null;
  // A job that parks with a turn has been admitted before, and so holds the key.
  const effective = effectiveTurn(turn, job.turn !== null);
  keyQueue.lowestTurn = Math.min(effective, keyQueue.lowestTurn ?? effective);
  return turn;
}

/** Parks a job at its key, which may admit it at once. */
export function park(tx: Transaction, job: Row, transition: Transition): void {
  const key = loadKey(tx, job.key as string);
  tx.db.run(PARK.prepare(tx, job, transition, "parked"), job.runAt, joinKeyQueue(key, job), job.id);
  admitJobs(tx, key);
}

/**
 * Records that an admitted job has been claimed, so that the key can admit the next. `per` is the span
 * of the job's key rate, if it has one.
 */
export function recordKeyClaim(
  tx: Transaction,
  job: QueuedJob,
  name: string,
  per: number | null,
): void {
  const key = loadKey(tx, name);
  getKeyQueue(key, job).admitted = null;
  if (per !== null) {
    countClaim(tx, keyRateName(name), per);
    delayAdmittedJobs(tx, key);
  }
  admitJobs(tx, key);
}

/** Delays the ready jobs of a key that has just been put on hold. */
export function applyKeyHold(tx: Transaction, name: string): void {
  delayAdmittedJobs(tx, loadKey(tx, name));
}

function delayAdmittedJobs(tx: Transaction, key: KeyState): void {
  const transition = TRANSITIONS.delayForKeyRate;
  for (const { admitted } of key.queues) {
    const job = admitted === null ? undefined : readKeyedJob(tx, admitted);
    if (!job || !canDelayForRate(job)) continue;
    const reopens = readReopenTime(tx, key.name, job);
    if (reopens === null) continue;
    const sql = SET_WAITING.prepare(tx, job, transition, nextStatus(transition, job.status));
    tx.db.run(sql, reopens, job.id);
  }
}

/** Undoes `recordKeyClaim`. A later job that was admitted in this one's place parks again. */
export function undoKeyClaim(tx: Transaction, job: Row, name: string): void {
  uncountClaim(tx, keyRateName(name), job.started);
  const key = loadKey(tx, name);
  const { admitted } = getKeyQueue(key, job);
  const later = admitted === null ? undefined : readKeyedJob(tx, admitted);
  if (!later || !mustRevokeAdmission(later, job)) return;
  const transition = TRANSITIONS.revokeAdmission;
  const sql = PARK.prepare(tx, later, transition, nextStatus(transition, later.status));
  tx.db.run(sql, Math.min(later.runAt, tx.now), joinKeyQueue(key, later), later.id);
  saveKey(tx, key);
}

/** Takes away a job's turn and hold. With `leaseKeepsHold`, the hold goes on counting until `releaseHold`. */
export function leaveKey(
  tx: Transaction,
  job: QueuedJob & Pick<Row, "key">,
  leaseKeepsHold = false,
): void {
  if (job.key === null) return;
  // A job that holds the key is the usual case, and takes one statement.
  const holds = tx.db.run(LEAVE, job.id, 1);
  if (holds === 0 && tx.db.run(LEAVE, job.id, 0) === 0) return;
  const key = loadKey(tx, job.key);
  const keyQueue = getKeyQueue(key, job);
  if (keyQueue.admitted === job.id) keyQueue.admitted = null;
  if (!leaseKeepsHold) key.holders -= holds;
  admitJobs(tx, key);
}

/** Ends the hold that a detached lease had kept. */
export function releaseHold(tx: Transaction, name: string): void {
  const key = loadKey(tx, name);
  key.holders--;
  admitJobs(tx, key);
}

/** Whether a job would become ready at once if it parked now. */
export function wouldAdmit(tx: Transaction, id: number, name: string): boolean {
  const job = readKeyedJob(tx, id);
  const key = loadKey(tx, name);
  const anyParked =
    "SELECT 1 FROM jobwarden_jobs INDEXED BY jobwarden_parked WHERE status = 'parked' AND key = ?";
  return wouldAdmitAtOnce({
    ...toHolds(key, job),
    reopens: readReopenTime(tx, name, job),
    isAdmitted: key.queues.some(({ admitted }) => admitted === id),
    hasWaitingJobs:
      key.queues.some(({ admitted }) => admitted !== null) ||
      tx.db.get(anyParked, name) !== undefined,
  });
}

/**
 * Admits the jobs that a migration has made eligible. Schema version 1 admits one job for a whole key,
 * and later versions admit one for each queue and task.
 */
export function admitAfterMigration(tx: Transaction): void {
  const sql = "SELECT key AS value FROM jobwarden_keys WHERE json_array_length(queues) > 1";
  for (const name of tx.db.values<string>(sql)) admitJobs(tx, loadKey(tx, name));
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
