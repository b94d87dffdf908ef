// Registered workers: their heartbeats and commands, and the rescue of a lost worker's jobs.
import type { Claim, Command, Heartbeat, WorkerRecord } from "../../index.js";
import { chooseRescueTransition, findUndeliveredLeases, TRANSITIONS } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { endLease, listLeases, listRunning } from "../tables/leases.js";
import { deleteStatistics } from "../tables/statistics.js";

function deleteWorker({ db }: Transaction, worker: string): void {
  db.run("DELETE FROM jobwarden_workers WHERE id = ?", worker);
  db.run("DELETE FROM jobwarden_commands WHERE worker = ?", worker);
}

/** Whether this worker is registered. */
export function isRegistered({ db }: Transaction, worker: string): boolean {
  return db.get("SELECT 1 FROM jobwarden_workers WHERE id = ?", worker) !== undefined;
}

/** `Store.heartbeat`. As it comes before a worker's first claim and then regularly, it also deletes statistics. */
export function heartbeat(tx: Transaction, beat: Heartbeat): void {
  const { db, now } = tx;
  deleteStatistics(tx);
  // Insert a zero and then update it. A trigger refuses a new row with any other heartbeat, in order to
  // stop processes that still use schema version 1.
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
  for (const lease of findUndeliveredLeases(listLeases(tx, [beat.id]), beat))
    endLease(tx, lease, { transition: TRANSITIONS.unclaim });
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
  return { commands: tx.db.records<Command>(sql, worker), running: listRunning(tx, worker) };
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
  for (const lease of listLeases(tx, [worker]))
    endLease(tx, lease, { transition: TRANSITIONS.interrupt });
  deleteWorker(tx, worker);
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
  for (const lease of listLeases(tx, lost)) {
    const running = db.get<{ losses: number; maxLosses: number }>(
      `SELECT losses, max_losses AS maxLosses FROM jobwarden_jobs
       WHERE id = ? AND claims = ? AND status = 'running'`,
      lease.id,
      lease.claim,
    );
    if (running) jobs++;
    const transition = running
      ? chooseRescueTransition(running.losses, running.maxLosses)
      : TRANSITIONS.interrupt;
    endLease(tx, lease, { transition });
  }
  for (const worker of lost) deleteWorker(tx, worker);
  return { workers: lost.length, jobs };
}

/** `Store.workers`. */
export function workers(tx: Transaction): WorkerRecord[] {
  const rows = tx.db.all<Omit<WorkerRecord, "jobs">>(
    `SELECT serial, id, host, pid, status, missing_after AS missingAfter, started,
       last_heartbeat AS lastHeartbeat FROM jobwarden_workers ORDER BY serial DESC`,
  );
  return rows.map((row) => ({ ...row, jobs: listRunning(tx, row.id).map(({ id }) => id) }));
}
