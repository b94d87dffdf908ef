// Writes in a user's transaction, which is given as a connection, or as it comes from Drizzle or Kysely.
import { randomBytes } from "node:crypto";
import { errorMessage, hasMethods, isThenable, JobwardenError } from "../../base/index.js";
import { isKysely, type Kysely, queryKysely } from "../kysely.js";
import {
  Database,
  isConnection,
  type SqliteConnection,
  toStoreError,
} from "./connection/database.js";
import { type DrizzleSqlite, isDrizzle, toConnection } from "./connection/drizzle.js";
import type { Transaction } from "./connection/transaction.js";
import type { TransactionRunner } from "./connection/transaction-runner.js";

type Work<T> = (tx: Transaction) => T;

const ACCEPTED =
  "a database of node:sqlite or better-sqlite3, or a transaction of Drizzle or Kysely on one";

function refuse(problem: string): JobwardenError {
  return new JobwardenError("INVALID", `enqueue: transaction ${problem}`);
}

function readFileName(db: Database): string | undefined {
  return db.values<string>("SELECT file AS value FROM pragma_database_list WHERE name = 'main'")[0];
}

/** Runs a store's writes in the transactions that users pass to `enqueue`. */
export class UserTransactions {
  readonly #runner: TransactionRunner;
  readonly #file: string | undefined;
  /** The objects that are known to write to the store's database. */
  readonly #checked: WeakMap<object, Database>;
  #markerCall: string | undefined;

  constructor(runner: TransactionRunner) {
    this.#runner = runner;
    this.#file = readFileName(runner.db);
    this.#checked = new WeakMap([[runner.db.connection, runner.db]]);
  }

  /** Writes before it returns, unless the transaction is Kysely's. */
  write<T>(given: unknown, work: Work<T>): T | Promise<T> {
    const checked = this.#checked.get(given as object);
    if (checked) return this.#runner.writeOn(checked, work);
    if (isKysely(given)) return this.#writeInKysely(given, work);
    if (isDrizzle(given)) return this.#writeInDrizzle(given, work);
    if (isConnection(given)) return this.#writeOnOther(given, given, work);
    throw refuse(`must be ${ACCEPTED}. With another library, pass the database that it runs on.`);
  }

  /** Writes on a connection that is not the store's, after checking that it is to the same file. */
  #writeOnOther<T>(given: object, connection: SqliteConnection, work: Work<T>): T {
    const db = new Database(connection);
    if (!this.#file || readFileName(db) !== this.#file) {
      throw refuse("is a connection to another database");
    }
    return this.#runner.writeOn(db, (tx) => {
      // A second driver can be detected only after it has used the file, which this connection has just done.
      this.#runner.guardedFile?.check(true);
      this.#checked.set(given, db);
      return work(tx);
    });
  }

  #writeInDrizzle<T>(tx: DrizzleSqlite, work: Work<T>): T {
    if (!hasMethods(tx, "rollback")) throw refuse("must be the tx of db.transaction((tx) => ...)");
    if (isThenable(tx.get("SELECT 1"))) {
      throw refuse("comes from an asynchronous driver. Use Drizzle on better-sqlite3.");
    }
    try {
      tx.get(this.#getMarkerCall());
    } catch {
      return this.#writeOnOther(tx, toConnection(tx), work);
    }
    return this.#runner.writeOn(this.#runner.db, work);
  }

  /**
   * Kysely can only run statements asynchronously, and the store's code is synchronous. So the store writes on
   * its own connection, which has to be the one that Kysely uses.
   */
  #writeInKysely<T>(trx: Kysely, work: Work<T>): Promise<T> {
    const runner = this.#runner;
    if (!trx.isTransaction) {
      throw refuse("must be the trx of db.transaction().execute(async (trx) => ...)");
    }
    return queryKysely(trx, this.#getMarkerCall(), []).then(
      () => {
        if (runner.db.inTransaction) return runner.writeOn(runner.db, work);
        throw refuse("has already ended. Await enqueue inside it.");
      },
      (error) => {
        if (!/no such function/.test(errorMessage(error))) throw toStoreError(error, runner.label);
        throw refuse(
          "is on another connection than the queue. Give Kysely's database to sqliteStore as its " +
            "connection, or pass that database as the transaction.",
        );
      },
    );
  }

  /** A query that succeeds only on the store's own connection, since it calls a function defined there. */
  #getMarkerCall(): string {
    if (!this.#markerCall) {
      const name = `jobwarden_${randomBytes(8).toString("hex")}`;
      const connection = this.#runner.db.connection as {
        function?(name: string, body: () => 1): void;
      };
      connection.function?.(name, () => 1);
      this.#markerCall = `SELECT ${name}()`;
    }
    return this.#markerCall;
  }
}
