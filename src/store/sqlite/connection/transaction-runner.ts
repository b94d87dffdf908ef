import { hasCode, ignore, JobwardenError, now, sleep } from "../../../base/index.js";
import { refuseNewerSchema } from "../../failures.js";
import { type Database, explain } from "./database.js";
import type { OwnFile } from "./guarded-file.js";
import { MIGRATIONS } from "../migrations/index.js";
import { Transaction } from "./transaction.js";

/** How long one operation tries for the lock before it leaves further waiting to the queue. */
const BUSY_TIMEOUT = 5000;

/** The milliseconds since the epoch by SQLite's clock, which a changed `Date.now` does not move. */
const NOW = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER) AS now";

/** What every transaction reads first. A later release may change the version while the file is open here. */
const START = `SELECT ${NOW}, version,
  max(last_removed, coalesce((SELECT max(id) FROM jobwarden_jobs), 0)) AS lastId FROM jobwarden_meta`;
const START_BEFORE_MIGRATION = `SELECT ${NOW}, 0 AS version, 0 AS lastId`;

/**
 * Runs transactions on one connection. SQLite would wait for a lock by blocking the event loop, so it
 * is told not to wait, and the waiting is done here with timers.
 */
export class Session {
  readonly db: Database;
  readonly label: string;
  /** Absent if the connection is the user's. */
  readonly ownFile: OwnFile | undefined;
  readonly #clock: (() => number) | undefined;
  /** Set while writes are waiting for the lock, so that later ones keep their order. */
  #lastBlocked: Promise<unknown> | undefined;
  isMigrated = false;
  isClosed = false;

  constructor(
    db: Database,
    label: string,
    clock: (() => number) | undefined,
    ownFile: OwnFile | undefined,
  ) {
    this.db = db;
    this.ownFile = ownFile;
    this.label = label;
    this.#clock = clock;
  }

  read<T>(work: (tx: Transaction) => T): Promise<T> {
    return this.retryWhileBusy(() => this.#transact("BEGIN", work));
  }

  /**
   * With `mayOnlyRead`, the lock is neither taken nor waited for until it is needed: an idle worker
   * troubles nobody.
   */
  async write<T>(work: (tx: Transaction) => T, mayOnlyRead = false): Promise<T> {
    if (!this.#lastBlocked || mayOnlyRead) {
      try {
        return this.#try(() => this.#transact(mayOnlyRead ? "BEGIN" : "BEGIN IMMEDIATE", work));
      } catch (error) {
        if (!hasCode(error, "UNAVAILABLE")) throw error;
      }
    }
    const since = now();
    const done = Promise.resolve(this.#lastBlocked).then(() =>
      this.retryWhileBusy(() => this.#transact("BEGIN IMMEDIATE", work), since),
    );
    const blocked = done.catch(ignore).then(() => {
      if (this.#lastBlocked === blocked) this.#lastBlocked = undefined;
    });
    this.#lastBlocked = blocked;
    return done;
  }

  /** Writes on a user's connection, as part of whatever transaction it has open. */
  within<T>(db: Database, work: (tx: Transaction) => T): T {
    return this.#try(() => {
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

  /** Repeats `work` while the database is locked. */
  async retryWhileBusy<T>(work: () => T, since = now(), timeout = BUSY_TIMEOUT): Promise<T> {
    for (let pause = 1; ; pause = Math.min(pause * 1.3, 20)) {
      try {
        return this.#try(work);
      } catch (error) {
        if (!hasCode(error, "UNAVAILABLE") || now() - since > timeout) throw error;
      }
      await sleep(pause * Math.random());
    }
  }

  #try<T>(work: () => T): T {
    if (this.isClosed) throw new JobwardenError("STORE", `${this.label} is closed`);
    try {
      this.ownFile?.check();
      return work();
    } catch (error) {
      throw explain(error, this.label);
    }
  }

  #transact<T>(begin: string, work: (tx: Transaction) => T, db = this.db): T {
    // Joining a user's transaction would let its rollback undo what we have acknowledged.
    if (db.inTransaction) {
      throw new JobwardenError(
        "UNAVAILABLE",
        `${this.label} is in one of its owner's transactions`,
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
    const stored = db.get(sql) as { now: number; version: number; lastId: number };
    refuseNewerSchema(this.label, stored.version, MIGRATIONS.length);
    const tx = new Transaction(
      db,
      this.#clock ? Math.floor(this.#clock()) : stored.now,
      stored.lastId,
    );
    const result = work(tx);
    tx.writeCounts();
    return result;
  }
}
