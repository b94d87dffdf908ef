// The SQLite store. This file maps each `Store` operation to a transaction, so read it first. The functions
// in operations/ read and write through tables/, and connection/ runs the transactions.

import { type HourRecord, type ScheduleRecord, STORE_VERSION, type Store } from "../index.js";
import type { SqliteConnection } from "./connection/database.js";
import type { Transaction } from "./connection/transaction.js";
import { DATA_TABLES } from "./migrations/index.js";
import { open, type SqliteOptions } from "./open.js";
import { advance } from "./operations/advance.js";
import { cancel, remove, retry, update } from "./operations/changes.js";
import { enqueue, insert } from "./operations/enqueue.js";
import { exchange } from "./operations/exchange.js";
import { lock, locks, unlock } from "./operations/locks.js";
import { prune } from "./operations/prune.js";
import { count, list, stats } from "./operations/queries.js";
import { outcomes, read } from "./operations/records.js";
import { broadcast, heartbeat, inbox, rescue, unregister, workers } from "./operations/workers.js";
import { takeEndings } from "./tables/endings.js";
import { keyHolders } from "./tables/keys.js";
import { UserTransactions } from "./user-transaction.js";

export type { SqliteConnection, SqliteOptions };

function readSchedules(
  { db, now }: Transaction,
  which: Parameters<Store["schedules"]>[0],
): ScheduleRecord[] {
  const all =
    "SELECT name, version, definition, next_run AS nextRun, last_run AS lastRun FROM jobwarden_schedules";
  if (which === null) return db.records(all);
  if ("dueWithin" in which) return db.records(`${all} WHERE next_run <= ?`, now + which.dueWithin);
  return db.records(
    `${all} WHERE name IN (SELECT value FROM json_each(?))`,
    JSON.stringify(which.names),
  );
}

function reset(tx: Transaction, what: "all" | "locks"): void {
  const { db, lastId } = tx;
  for (const table of what === "all" ? DATA_TABLES : ["locks"])
    db.run(`DELETE FROM jobwarden_${table}`);
  if (what === "all")
    db.run("UPDATE jobwarden_meta SET last_removed = ?, last_reset = ?", lastId, lastId);
}

/**
 * Opens a queue's store in a SQLite file, which any number of processes on one machine may share.
 *
 * @example
 * ```ts
 * import { createQueue } from "jobwarden/queue";
 * import { sqliteStore } from "jobwarden/sqlite";
 *
 * const store = await sqliteStore({ path: ":temp:", sync: "full" });
 * const queue = await createQueue({ store, tasks: { double: (n: number) => n * 2 } });
 * const job = await queue.enqueue("double", 21);
 * await queue.drain();
 * console.log(await job.await()); // 42
 * await queue.close();
 * ```
 */
export async function sqliteStore(options?: SqliteOptions): Promise<Store> {
  const { runner, close } = await open(options);
  const userTransactions = new UserTransactions(runner);

  return {
    isLocal: true,
    version: STORE_VERSION,
    enqueue: (insertions, token) => runner.write((tx) => enqueue(tx, insertions, token)),
    enqueueIn: (transaction, insertion) =>
      userTransactions.write(transaction, (tx) => insert(tx, insertion)),
    exchange: (reports, request) =>
      runner.write((tx) => exchange(tx, reports, request), reports.length === 0),
    advance: () => runner.write(advance, true),
    takeEndings: () => runner.write(takeEndings, true),
    update: (updates) => runner.write((tx) => updates.map((change) => update(tx, change))),
    cancel: (ids, reason) => runner.write((tx) => ids.filter((id) => cancel(tx, id, reason))),
    retry: (changes) => runner.write((tx) => changes.map((change) => retry(tx, change))),
    remove: (ids) => runner.write((tx) => ids.map((id) => remove(tx, id))),
    prune: (state, age, cursor) => runner.write((tx) => prune(tx, state, age, cursor)),

    outcomes: (ids, maxBytes) => runner.read((tx) => outcomes(tx, ids, maxBytes)),
    read: (ids, maxBytes) => runner.read((tx) => read(tx, ids, maxBytes)),
    keyHolders: (key) => runner.read((tx) => keyHolders(tx, key)),
    list: (filter, before, limit) => runner.read((tx) => list(tx, filter, before, limit)),
    count: (filter) => runner.read((tx) => count(tx, filter)),
    stats: () => runner.read(stats),
    history: () =>
      runner.read(({ db, now }) => ({
        now,
        hours: db.records<HourRecord>("SELECT * FROM jobwarden_history"),
      })),

    heartbeat: (beat) => runner.write((tx) => heartbeat(tx, beat)),
    inbox: (worker, done) => runner.write((tx) => inbox(tx, worker, done), true),
    broadcast: (command, ids) => runner.write((tx) => broadcast(tx, command, ids)),
    unregister: (worker) => runner.write((tx) => unregister(tx, worker)),
    rescue: (steadyFor) => runner.write((tx) => rescue(tx, steadyFor), true),
    workers: () => runner.read(workers),

    lock: (...request) => runner.write((tx) => lock(tx, ...request)),
    unlock: (name, owner) => runner.write((tx) => unlock(tx, name, owner)),
    locks: (names) => runner.read((tx) => locks(tx, names)),

    schedules: (which) =>
      runner.read((tx) => ({ now: tx.now, schedules: readSchedules(tx, which) })),
    removeSchedule: (name) =>
      runner.write(({ db }) => db.run("DELETE FROM jobwarden_schedules WHERE name = ?", name) > 0),
    setPaused: (queue, paused) =>
      runner.write(({ db }) => {
        db.run(
          paused
            ? "REPLACE INTO jobwarden_paused VALUES (?)"
            : "DELETE FROM jobwarden_paused WHERE queue = ?",
          queue,
        );
      }),
    reset: (what) => runner.write((tx) => reset(tx, what)),
    close: async () => close(),
    [Symbol.asyncDispose]: async () => close(),
  };
}
