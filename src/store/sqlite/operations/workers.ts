import type { Claim, Command, Heartbeat, WorkerRecord } from "../../index.js";
import { jobUnder, leasesOf, release, runningUnder } from "../tables/leases.js";
import { end } from "../tables/lifecycle.js";
import type { Transaction } from "../connection/transaction.js";

function forget({ db }: Transaction, worker: string): void {
  db.run("DELETE FROM jobwarden_workers WHERE id = ?", worker);
  db.run("DELETE FROM jobwarden_commands WHERE worker = ?", worker);
}

/** Whether the store knows this worker. */
export function isRegistered({ db }: Transaction, worker: string): boolean {
  return db.get("SELECT 1 FROM jobwarden_workers WHERE id = ?", worker) !== undefined;
}

/** `Store.heartbeat`. */
export function heartbeat(tx: Transaction, beat: Heartbeat): void {
  const { db, now } = tx;
  // A trigger refuses a new row that has a heartbeat, which is how version 1 writes it.
  if (!isRegistered(tx, beat.id))
    db.run("INSERT INTO jobwarden_workers VALUES (NULL, ?, '', 0, '', 0, ?, 0)", beat.id, now);
  db.run(
    "UPDATE jobwarden_workers SET host = ?, pid = ?, status = ?, missing_after = ?, last_heartbeat = ? WHERE id = ?",
    beat.host,
    beat.pid,
    beat.status,
    beat.missingAfter,
    now,
    beat.id,
  );
  const held = new Set(beat.holding.map(({ id, claim }) => `${id}:${claim}`));
  for (const lease of leasesOf(tx, [beat.id])) {
    if (lease.round <= beat.round && !held.has(`${lease.id}:${lease.claim}`))
      release(tx, lease, "unstarted");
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
    id,
    body,
    list,
    list,
  );
}

/** `Store.unregister`. */
export function unregister(tx: Transaction, worker: string): void {
  for (const lease of leasesOf(tx, [worker])) release(tx, lease, "interrupted");
  forget(tx, worker);
}

/** `Store.rescue`. */
export function rescue(tx: Transaction, steadyFor: number): { workers: number; jobs: number } {
  const { db, now } = tx;
  const lost = db.values<string>(
    "SELECT id AS value FROM jobwarden_workers WHERE missing_after <= ? AND last_heartbeat + missing_after < ?",
    steadyFor,
    now,
  );
  let jobs = 0;
  for (const lease of leasesOf(tx, lost)) {
    const job = jobUnder(tx, lease);
    const isRunning = job?.status === "running";
    if (isRunning)
      jobs += db.run("UPDATE jobwarden_jobs SET losses = losses + 1 WHERE id = ?", job.id);
    if (
      isRunning &&
      db.get("SELECT 1 FROM jobwarden_jobs WHERE id = ? AND losses > max_losses", job.id)
    ) {
      end(tx, job, "failed", null, "WORKER_LOST");
    } else release(tx, lease, "interrupted");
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
