import { JobwardenError } from "../../base/index.js";
import type { HourRecord, LockRecord, ScheduleRecord, Store } from "../index.js";
import { advance } from "./advance.js";
import { cancel, remove, retry, update } from "./changes.js";
import { Database, type SqliteConnection } from "./database.js";
import { exchange } from "./exchange.js";
import { enqueue, insert } from "./insert.js";
import { connection, open, type SqliteOptions } from "./open.js";
import { prune } from "./prune.js";
import { count, list, outcomes, recordOf, stats } from "./queries.js";
import { DATA_TABLES } from "./schema.js";
import type { Transaction } from "./transaction.js";
import { broadcast, heartbeat, inbox, rescue, unregister, workers } from "./workers.js";

export type { SqliteConnection, SqliteOptions };

function lock(
  { db, now }: Transaction,
  name: string,
  owner: string,
  duration: number,
  limit: number,
): boolean {
  const owners = db.values(
    "SELECT owner AS value FROM jobwarden_locks WHERE name = ? AND expires > ?",
    name,
    now,
  );
  if (!owners.includes(owner) && owners.length >= limit) return false;
  if (duration > 0)
    db.run("REPLACE INTO jobwarden_locks VALUES (?, ?, ?)", name, owner, now + duration);
  return true;
}

function schedules(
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
  if (what === "all")
    tx.db.run("UPDATE jobwarden_meta SET last_removed = ?, last_reset = ?", tx.lastId, tx.lastId);
  for (const table of what === "all" ? DATA_TABLES : ["locks"])
    tx.db.run(`DELETE FROM jobwarden_${table}`);
}

function fileOf(db: Database): string | undefined {
  return db.values<string>("SELECT file AS value FROM pragma_database_list WHERE name = 'main'")[0];
}

/** Opens a queue's store in a SQLite file, which any number of processes on one machine may share. */
export async function sqliteStore(options?: SqliteOptions): Promise<Store> {
  const { session, close } = await open(options);
  const guests = new WeakMap<SqliteConnection, Database>([[session.db.connection, session.db]]);
  const file = fileOf(session.db);

  /** A user's connection, once it is known to be to this store's file. */
  function guest(transaction: unknown): Database {
    const given = connection(transaction, "enqueue: transaction");
    const db = guests.get(given) ?? new Database(given);
    if (!guests.has(given) && (!file || fileOf(db) !== file)) {
      throw new JobwardenError(
        "INVALID",
        "enqueue: transaction is a connection to another database",
      );
    }
    guests.set(given, db);
    return db;
  }

  return {
    isLocal: true,
    enqueue: (insertions, token) => session.write((tx) => enqueue(tx, insertions, token)),
    enqueueIn: (transaction, insertion) =>
      session.within(guest(transaction), (tx) => insert(tx, insertion)),
    exchange: (reports, request) =>
      session.write((tx) => exchange(tx, reports, request), reports.length === 0),
    advance: () => session.write(advance, true),
    update: (updates) => session.write((tx) => updates.map((change) => update(tx, change))),
    cancel: (ids, reason) => session.write((tx) => ids.filter((id) => cancel(tx, id, reason))),
    retry: (changes) => session.write((tx) => changes.map((change) => retry(tx, change))),
    remove: (ids) => session.write((tx) => ids.map((id) => remove(tx, id))),
    prune: (state, age, cursor) => session.write((tx) => prune(tx, state, age, cursor)),

    outcomes: (ids) => session.read((tx) => outcomes(tx, ids)),
    read: (ids) =>
      session.read((tx) => ({ now: tx.now, jobs: ids.flatMap((id) => recordOf(tx, id) ?? []) })),
    list: (filter, before, limit) => session.read((tx) => list(tx, filter, before, limit)),
    count: (filter) => session.read((tx) => count(tx, filter)),
    stats: () => session.read(stats),
    history: () =>
      session.read(({ db, now }) => ({
        now,
        hours: db.records<HourRecord>("SELECT * FROM jobwarden_history"),
      })),

    heartbeat: (beat) => session.write((tx) => heartbeat(tx, beat)),
    inbox: (worker, done) => session.write((tx) => inbox(tx, worker, done), true),
    broadcast: (command, ids) => session.write((tx) => broadcast(tx, command, ids)),
    unregister: (worker) => session.write((tx) => unregister(tx, worker)),
    rescue: (steadyFor) => session.write((tx) => rescue(tx, steadyFor), true),
    workers: () => session.read(workers),

    lock: (...request) => session.write((tx) => lock(tx, ...request)),
    unlock: (name, owner) =>
      session.write(({ db, now }) =>
        db.run(
          "DELETE FROM jobwarden_locks WHERE name = ? AND owner = coalesce(?, owner) AND expires > ?",
          name,
          owner,
          now,
        ),
      ),
    locks: (names) =>
      session.read(({ db, now }) =>
        db
          .records<LockRecord>("SELECT * FROM jobwarden_locks WHERE expires > ?", now)
          .filter(({ name }) => names?.includes(name) ?? true),
      ),

    schedules: (which) => session.read((tx) => ({ now: tx.now, schedules: schedules(tx, which) })),
    removeSchedule: (name) =>
      session.write(({ db }) => db.run("DELETE FROM jobwarden_schedules WHERE name = ?", name) > 0),
    setPaused: (queue, paused) =>
      session.write(({ db }) => {
        db.run(
          paused
            ? "REPLACE INTO jobwarden_paused VALUES (?)"
            : "DELETE FROM jobwarden_paused WHERE queue = ?",
          queue,
        );
      }),
    reset: (what) => session.write((tx) => reset(tx, what)),
    close: async () => close(),
    [Symbol.asyncDispose]: async () => close(),
  };
}
