import { hasCode, JobwardenError, now, SerialQueue, sleep } from "../../../base/index.js";
import { refuseNewerSchema } from "../../open-errors.js";
import { MIGRATIONS } from "../migrations/index.js";
import { type Database, toStoreError } from "./database.js";
import type { GuardedFile } from "./guarded-file.js";
import { Transaction } from "./transaction.js";

/** How long one operation waits for the lock before it rejects with `UNAVAILABLE`. The queue may then retry. */
const BUSY_TIMEOUT = 5000;

/** The milliseconds since the epoch by SQLite's clock, which a changed `Date.now` does not move. */
const NOW = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER) AS now";

/** What every transaction reads first. A later release may change the version while the file is open here. */
const START = `SELECT ${NOW}, version, last_counted AS lastCounted,
  max(last_removed, coalesce((SELECT max(id) FROM jobwarden_jobs), 0)) AS lastId FROM jobwarden_meta`;
const START_BEFORE_MIGRATION = `SELECT ${NOW}, 0 AS version, 0 AS lastCounted, 0 AS lastId`;

/**
 * Runs transactions on one connection. SQLite's own wait for a lock blocks the event loop, so the store
 * opens files with no busy timeout, and this class waits with timers.
 */
export class TransactionRunner {
  readonly db: Database;
  /** How error messages name the database. */
  readonly label: string;
  /** Undefined if the connection is the user's. */
  readonly guardedFile: GuardedFile | undefined;
  readonly #clock: (() => number) | undefined;
  /** The writes that are waiting for the lock, in the order of their calls. After a close, each rejects in its turn. */
  readonly #waitingWrites = new SerialQueue();
  isMigrated = false;
  isClosed = false;

  constructor(
    db: Database,
    label: string,
    clock: (() => number) | undefined,
    guardedFile: GuardedFile | undefined,
  ) {
    this.db = db;
    this.guardedFile = guardedFile;
    this.label = label;
    this.#clock = clock;
  }

  /** Runs a transaction that only reads. It does not wait behind writes. */
  read<T>(work: (tx: Transaction) => T): Promise<T> {
    return this.retryWhileBusy(() => this.#transact("BEGIN", work));
  }

  /**
   * Runs a transaction that writes. It runs at once unless the database is locked or earlier writes are
   * waiting. With `mayOnlyRead` it first runs without taking the lock or waiting for other writes, so that
   * an idle worker's poll holds nobody up.
   */
  async write<T>(work: (tx: Transaction) => T, mayOnlyRead = false): Promise<T> {
    if (!this.#waitingWrites.isBusy || mayOnlyRead) {
      try {
        return this.#runChecked(() =>
          this.#transact(mayOnlyRead ? "BEGIN" : "BEGIN IMMEDIATE", work),
        );
      } catch (error) {
        if (!hasCode(error, "UNAVAILABLE")) throw error;
      }
    }
    // The timeout counts from the call, so writes that wait together also time out together.
    const since = now();
    return this.#waitingWrites.add(() =>
      this.retryWhileBusy(() => this.#transact("BEGIN IMMEDIATE", work), since),
    );
  }

  /** Writes on a user's connection, as part of whatever transaction it has open. */
  writeOn<T>(db: Database, work: (tx: Transaction) => T): T {
    return this.#runChecked(() => {
      if (!db.inTransaction) return this.#transact("BEGIN IMMEDIATE", work, db);
      db.run("SAVEPOINT jobwarden");
      try {
        // Writing first takes the lock before any read, so that the user's busy timeout applies.
        db.run("UPDATE jobwarden_meta SET version = version WHERE 0");
        return this.#apply(db, work);
      } catch (error) {
        if (db.inTransaction) db.run("ROLLBACK TO jobwarden");
        throw error;
      } finally {
        if (db.inTransaction) db.run("RELEASE jobwarden");
      }
    });
  }

  /** Repeats `work` while the database is locked, until `timeout` milliseconds after the time `since`. */
  async retryWhileBusy<T>(work: () => T, since = now(), timeout = BUSY_TIMEOUT): Promise<T> {
    for (let pause = 1; ; pause = Math.min(pause * 1.3, 20)) {
      try {
        return this.#runChecked(work);
      } catch (error) {
        if (!hasCode(error, "UNAVAILABLE") || now() - since > timeout) throw error;
      }
      await sleep(pause * Math.random());
    }
  }

  /** Runs `work` if the store is open and its file is safe to use, and translates a driver's error. */
  #runChecked<T>(work: () => T): T {
    if (this.isClosed) throw new JobwardenError("STORE", `${this.label} is closed`);
    try {
      this.guardedFile?.check();
      return work();
    } catch (error) {
      throw toStoreError(error, this.label);
    }
  }

  #transact<T>(begin: string, work: (tx: Transaction) => T, db = this.db): T {
    // Joining a user's transaction would let its rollback undo what we have acknowledged.
    if (db.inTransaction) {
      throw new JobwardenError(
        "UNAVAILABLE",
        `${this.label} cannot be used while your application has a transaction open on the same connection. ` +
          "To enqueue in that transaction, pass { transaction } to queue.enqueue. " +
          "Make other calls outside the transaction, or give the store its own connection.",
      );
    }
    db.run(begin);
    try {
      const result = this.#apply(db, work);
      db.run("COMMIT");
      return result;
    } catch (error) {
      if (db.inTransaction) db.run("ROLLBACK");
      throw error;
    }
  }

  #apply<T>(db: Database, work: (tx: Transaction) => T): T {
    const sql = this.isMigrated ? START : START_BEFORE_MIGRATION;
    const stored = db.get(sql) as {
      now: number;
      version: number;
      lastId: number;
      lastCounted: number;
    };
    refuseNewerSchema(this.label, stored.version, MIGRATIONS.length);
    const tx = new Transaction(db, this.#clock ? Math.floor(this.#clock()) : stored.now, stored);
    const result = work(tx);
    tx.writeCounts();
    return result;
  }
}
