import type { Claim, Command, Heartbeat, WorkerRecord } from "../index.js";
import { end, release } from "./lifecycle.js";
import { type Row, SELECT_ROWS } from "./row.js";
import type { Transaction } from "./transaction.js";

const LEASED = "INDEXED BY jobwarden_leased WHERE lease_round IS NOT NULL";

function leasesOf({ db }: Transaction, workers: string[]): Row[] {
  const sql = `${SELECT_ROWS} ${LEASED} AND worker IN (SELECT value FROM json_each(?)) ORDER BY id`;
  return db.all<Row>(sql, JSON.stringify(workers));
}

function runningUnder({ db }: Transaction, worker: string): Claim[] {
  return db.records<Claim>(
    `SELECT id, claims AS claim FROM jobwarden_jobs ${LEASED} AND worker = ? AND status = 'running' ORDER BY id`,
    worker,
  );
}

function forget({ db }: Transaction, worker: string): void {
  db.run("DELETE FROM jobwarden_workers WHERE id = ?", worker);
  db.run("DELETE FROM jobwarden_commands WHERE worker = ?", worker);
}

/** `Store.heartbeat`. */
export function heartbeat(tx: Transaction, beat: Heartbeat): void {
  const { db, now } = tx;
  db.run(
    `INSERT INTO jobwarden_workers VALUES (NULL, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET
       host = excluded.host, pid = excluded.pid, status = excluded.status,
       missing_after = excluded.missing_after, last_heartbeat = excluded.last_heartbeat`,
    ...[beat.id, beat.host, beat.pid, beat.status, beat.missingAfter, now, now],
  );
  const held = new Set(beat.holding.map(({ id, claim }) => `${id}:${claim}`));
  for (const job of leasesOf(tx, [beat.id])) {
    if ((job.lease_round ?? 0) <= beat.round && !held.has(`${job.id}:${job.claims}`))
      release(tx, job, 0);
  }
}

/** `Store.inbox`. */
export function inbox(
  tx: Transaction,
  worker: string,
  done: string[],
): { commands: Command[]; running: Claim[] } {
  for (const id of done)
    tx.db.run("DELETE FROM jobwarden_commands WHERE worker = ? AND id = ?", worker, id);
  const sql = "SELECT id, body FROM jobwarden_commands WHERE worker = ? ORDER BY rowid";
  return { commands: tx.db.records<Command>(sql, worker), running: runningUnder(tx, worker) };
}

/** `Store.broadcast`. */
export function broadcast(
  { db }: Transaction,
  { id, body }: Command,
  workers: string[] | null,
): number {
  const list = workers && JSON.stringify(workers);
  return db.run(
    `INSERT INTO jobwarden_commands SELECT id, ?, ? FROM jobwarden_workers
     WHERE ? IS NULL OR id IN (SELECT value FROM json_each(?))`,
    ...[id, body, list, list],
  );
}

/** `Store.unregister`. */
export function unregister(tx: Transaction, worker: string): void {
  for (const job of leasesOf(tx, [worker])) release(tx, job, 0);
  forget(tx, worker);
}

/** `Store.rescue`. */
export function rescue(tx: Transaction, steadyFor: number): { workers: number; jobs: number } {
  const { db, now } = tx;
  const lost = db.values<string>(
    "SELECT id AS value FROM jobwarden_workers WHERE missing_after <= ? AND last_heartbeat + missing_after < ?",
    ...[steadyFor, now],
  );
  let jobs = 0;
  for (const job of leasesOf(tx, lost)) {
    const isRunning = job.status === "running";
    if (isRunning)
      jobs += db.run("UPDATE jobwarden_jobs SET losses = losses + 1 WHERE id = ?", job.id);
    if (
      isRunning &&
      db.get("SELECT 1 FROM jobwarden_jobs WHERE id = ? AND losses > max_losses", job.id)
    ) {
      end(tx, job, "failed", null, "WORKER_LOST");
    } else release(tx, job, 0);
  }
  for (const worker of lost) forget(tx, worker);
  return { workers: lost.length, jobs };
}

/** `Store.workers`. */
export function workers(tx: Transaction): WorkerRecord[] {
  const rows = tx.db.all<Omit<WorkerRecord, "jobs">>(
    `SELECT serial, id, host, pid, status, missing_after AS missingAfter, started,
       last_heartbeat AS lastHeartbeat FROM jobwarden_workers ORDER BY serial DESC`,
  );
  return rows.map((row) => ({ ...row, jobs: runningUnder(tx, row.id).map(({ id }) => id) }));
}
