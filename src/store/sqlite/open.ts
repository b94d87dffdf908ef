// Opens a database, checks that it is safe to use, and migrates it.
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import {
  callback,
  checkThat,
  flag,
  JobwardenError,
  now,
  oneOf,
  readOptions,
  text,
} from "../../base/index.js";
import type { StoreOptions } from "../index.js";
import { notMigratedError, refuseNewerSchema } from "../open-errors.js";
import {
  Database,
  isConnection,
  type SqliteConnection,
  toStoreError,
} from "./connection/database.js";
import { type DriverName, findDrivers } from "./connection/drivers.js";
import { GuardedFile } from "./connection/guarded-file.js";
import type { Transaction } from "./connection/transaction.js";
import { TransactionRunner } from "./connection/transaction-runner.js";
import { MIGRATIONS } from "./migrations/index.js";
import { admitAfterMigration } from "./tables/keys.js";

/** Options of `sqliteStore`. */
export interface SqliteOptions extends StoreOptions {
  /** The file, or `":temp:"` for one that is deleted on close. Default: `"jobwarden.db"`. */
  path?: string | undefined;
  /** Your own open database, in place of `path`. Its settings are left alone, and it is not closed. */
  connection?: SqliteConnection | undefined;
  /** `"full"` makes every commit survive a power cut, at the cost of a disk flush. Default: `"normal"`. */
  sync?: "normal" | "full" | undefined;
  /** Allows adding the queue's tables to a file that has only another program's. Default: false. */
  share?: boolean | undefined;
  /**
   * The driver that opens `path`. It must be the one that the rest of this process uses for that file.
   * Default: the one that the application has loaded, else `better-sqlite3` if installed, else `node:sqlite`.
   */
  driver?: DriverName | undefined;
  /** Whether to create the file and the tables if they are missing. Default: true. */
  create?: boolean | undefined;
  /** False never creates or changes the tables, and refuses a file that is not up to date. Default: true. */
  migrate?: boolean | undefined;
}

const checks = {
  path: text,
  connection: checkThat<SqliteConnection>(
    "a database of node:sqlite or better-sqlite3",
    isConnection,
  ),
  sync: oneOf(["normal", "full"]),
  driver: oneOf(["better-sqlite3", "node:sqlite"]),
  share: flag,
  create: flag,
  migrate: flag,
  now: callback<() => number>,
};

/**
 * The page size of a new file. A commit writes each page that it has changed in full, and an enqueue changes
 * four. With SQLite's default of 4,096 bytes, that takes a third longer.
 */
const PAGE_SIZE = 2048;

/** Each checkpoint flushes the disk twice. At SQLite's default of 4 MB that is a quarter of a drain's time. */
const CHECKPOINT_BYTES = 16 * 2 ** 20;

/** How long opening waits for the lock. That is long because another process may be migrating the file. */
const OPEN_TIMEOUT = 60_000;

function readSchemaVersion(db: Database): number {
  const hasTables = db.get("SELECT 1 FROM sqlite_master WHERE name = 'jobwarden_meta'");
  return hasTables ? (db.values<number>("SELECT version AS value FROM jobwarden_meta")[0] ?? 0) : 0;
}

function migrate(tx: Transaction, label: string): void {
  const { db, now } = tx;
  const version = readSchemaVersion(db);
  refuseNewerSchema(label, version, MIGRATIONS.length);
  if (version === MIGRATIONS.length) return;
  for (const toSql of MIGRATIONS.slice(version)) db.connection.exec(toSql(now));
  admitAfterMigration(tx);
  if (version === 0) db.run("INSERT INTO jobwarden_meta (version, created) VALUES (0, ?)", now);
  db.run("UPDATE jobwarden_meta SET version = ?", MIGRATIONS.length);
}

/** Checks the file before it writes anything, so that a file opened by mistake is left as it was. */
async function setUpDatabase(runner: TransactionRunner, options: SqliteOptions): Promise<void> {
  const { db, label } = runner;
  const isOwn = !options.connection;
  const { version, isEmpty } = await runner.retryWhileBusy(
    () => {
      // Read in this order, since another process may create our tables between the two reads.
      const isEmpty = !db.get("SELECT 1 FROM sqlite_master");
      return { isEmpty, version: readSchemaVersion(db) };
    },
    now(),
    OPEN_TIMEOUT,
  );
  refuseNewerSchema(label, version, MIGRATIONS.length);
  if (version === 0 && options.create === false) {
    throw new JobwardenError("NOT_FOUND", `${label} has no jobwarden queue in it`);
  }
  if (version < MIGRATIONS.length && options.migrate === false) {
    throw notMigratedError(label, version === 0);
  }
  if (version === 0 && isOwn && !isEmpty && !options.share) {
    const remedy = "To add a queue to it, open it with ?share=true or pass your own connection";
    throw new JobwardenError("STORE", `${label} belongs to another program. ${remedy}.`);
  }
  const setUp = () => {
    if (isOwn) {
      if (isEmpty) db.connection.exec(`PRAGMA page_size = ${PAGE_SIZE}`);
      db.connection.exec(
        `PRAGMA journal_mode = WAL; PRAGMA synchronous = ${options.sync ?? "normal"}; PRAGMA temp_store = MEMORY`,
      );
      const [pageSize = PAGE_SIZE] = db.values<number>(
        "SELECT page_size AS value FROM pragma_page_size",
      );
      db.connection.exec(`PRAGMA wal_autocheckpoint = ${CHECKPOINT_BYTES / pageSize}`);
    }
    if (readSchemaVersion(db) !== MIGRATIONS.length) runner.writeOn(db, (tx) => migrate(tx, label));
  };
  await runner.retryWhileBusy(setUp, now(), OPEN_TIMEOUT);
  runner.isMigrated = true;
  runner.guardedFile?.startChecking();
}

/** Opens a database, and migrates it if necessary. `close` closes a file that was opened here, and deletes a temporary one. */
export async function open(
  given: SqliteOptions | undefined,
): Promise<{ runner: TransactionRunner; close(): void }> {
  const options = readOptions("sqliteStore", given, checks);
  if (options.connection && (options.path || options.sync || options.driver)) {
    throw new JobwardenError(
      "INVALID",
      "sqliteStore: path, sync and driver do not go with connection",
    );
  }
  const drivers = options.connection ? undefined : await findDrivers(options.driver);
  const folder = options.path === ":temp:" ? mkdtempSync(join(tmpdir(), "jobwarden-")) : undefined;
  const path = folder ? join(folder, "jobs.db") : (options.path ?? "jobwarden.db");
  const label = drivers ? `The SQLite file "${path}"` : "The SQLite database";
  let runner: TransactionRunner | undefined;
  const close = () => {
    if (runner?.isClosed) return;
    if (runner) runner.isClosed = true;
    runner?.guardedFile?.close();
    if (folder) rmSync(folder, { recursive: true, force: true });
  };
  try {
    if (drivers && options.create === false && !existsSync(path)) {
      throw new JobwardenError("NOT_FOUND", `${label} does not exist`);
    }
    if (drivers && options.migrate === false && !existsSync(path))
      throw notMigratedError(label, true);
    const guardedFile = drivers && new GuardedFile(path, label, drivers, options.share ?? false);
    const db = new Database(guardedFile?.connection ?? (options.connection as SqliteConnection));
    runner = new TransactionRunner(db, label, options.now, guardedFile);
    await setUpDatabase(runner, options);
    return { runner, close };
  } catch (error) {
    close();
    throw toStoreError(error, label);
  }
}
