import { JobwardenError } from "../../base/index.js";
import {
  type HourRecord,
  type Inserted,
  type Insertion,
  type LockRecord,
  type ScheduleRecord,
  STORE_VERSION,
  type Store,
} from "../index.js";
import { advance } from "./operations/advance.js";
import { cancel, remove, retry, update } from "./operations/changes.js";
import { Database, type SqliteConnection } from "./connection/database.js";
import { takeEndings } from "./tables/endings.js";
import { exchange } from "./operations/exchange.js";
import { enqueue, insert } from "./operations/enqueue.js";
import { keyHolders } from "./tables/keys.js";
import { connection, open, type SqliteOptions } from "./open.js";
import { prune } from "./operations/prune.js";
import { count, list, stats } from "./operations/queries.js";
import { outcomes, read } from "./operations/records.js";
import { DATA_TABLES } from "./migrations/index.js";
import type { Transaction } from "./connection/transaction.js";
import { broadcast, heartbeat, inbox, rescue, unregister, workers } from "./operations/workers.js";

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
  const { db, lastId } = tx;
  for (const table of what === "all" ? DATA_TABLES : ["locks"])
    db.run(`DELETE FROM jobwarden_${table}`);
  if (what === "all")
    db.run("UPDATE jobwarden_meta SET last_removed = ?, last_reset = ?", lastId, lastId);
}

function fileOf(db: Database): string | undefined {
  return db.values<string>("SELECT file AS value FROM pragma_database_list WHERE name = 'main'")[0];
}

/** Opens a queue's store in a SQLite file, which any number of processes on one machine may share. */
export async function sqliteStore(options?: SqliteOptions): Promise<Store> {
  const { session, close } = await open(options);
  const userDatabases = new WeakMap<SqliteConnection, Database>([
    [session.db.connection, session.db],
  ]);
  const file = fileOf(session.db);

  /** Writes on a user's connection, which is checked the first time that it is given. */
  function enqueueIn(transaction: unknown, insertion: Insertion): Inserted {
    const given = connection(transaction, "enqueue: transaction");
    const checked = userDatabases.get(given);
    if (checked) return session.within(checked, (tx) => insert(tx, insertion));
    const db = new Database(given);
    if (!file || fileOf(db) !== file) {
      throw new JobwardenError(
        "INVALID",
        "enqueue: transaction is a connection to another database",
      );
    }
    return session.within(db, (tx) => {
      // A second driver shows only once it has used the file, as this one now has.
      session.ownFile?.check(true);
      userDatabases.set(given, db);
      return insert(tx, insertion);
    });
  }

  return {
    isLocal: true,
    version: STORE_VERSION,
    enqueue: (insertions, token) => session.write((tx) => enqueue(tx, insertions, token)),
    enqueueIn,
    exchange: (reports, request) =>
      session.write((tx) => exchange(tx, reports, request), reports.length === 0),
    advance: () => session.write(advance, true),
    takeEndings: () => session.write(takeEndings, true),
    update: (updates) => session.write((tx) => updates.map((change) => update(tx, change))),
    cancel: (ids, reason) => session.write((tx) => ids.filter((id) => cancel(tx, id, reason))),
    retry: (changes) => session.write((tx) => changes.map((change) => retry(tx, change))),
    remove: (ids) => session.write((tx) => ids.map((id) => remove(tx, id))),
    prune: (state, age, cursor) => session.write((tx) => prune(tx, state, age, cursor)),

    outcomes: (ids, maxBytes) => session.read((tx) => outcomes(tx, ids, maxBytes)),
    read: (ids, maxBytes) => session.read((tx) => read(tx, ids, maxBytes)),
    keyHolders: (key) => session.read((tx) => keyHolders(tx, key)),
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
