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
import { refuseNewerSchema } from "../failures.js";
import type { StoreOptions } from "../index.js";
import { Database, explain, isConnection, type SqliteConnection } from "./connection/database.js";
import { type DriverName, findDrivers } from "./connection/drivers.js";
import { admitAfterMigration } from "./tables/keys.js";
import { OwnFile } from "./connection/guarded-file.js";
import { MIGRATIONS } from "./migrations/index.js";
import { Session } from "./connection/transaction-runner.js";
import type { Transaction } from "./connection/transaction.js";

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
}

/** Checks a user's connection. */
export const connection = checkThat<SqliteConnection>(
  "a database of node:sqlite or better-sqlite3",
  isConnection,
);

const checks = {
  path: text,
  connection,
  sync: oneOf(["normal", "full"]),
  driver: oneOf(["better-sqlite3", "node:sqlite"]),
  share: flag,
  create: flag,
  now: callback<() => number>,
};

/** Each checkpoint flushes the disk twice. At SQLite's default of 1,000 that is a quarter of a drain's time. */
const CHECKPOINT_PAGES = 4000;

/** Opening waits this long for others, since it may be behind another process's migration. */
const OPEN_TIMEOUT = 60_000;

function versionOf(db: Database): number {
  const hasOurs = db.get("SELECT 1 FROM sqlite_master WHERE name = 'jobwarden_meta'");
  return hasOurs ? (db.values<number>("SELECT version AS value FROM jobwarden_meta")[0] ?? 0) : 0;
}

function migrate(tx: Transaction, label: string): void {
  const { db, now } = tx;
  const version = versionOf(db);
  refuseNewerSchema(label, version, MIGRATIONS.length);
  if (version === MIGRATIONS.length) return;
  for (const sqlAt of MIGRATIONS.slice(version)) db.connection.exec(sqlAt(now));
  admitAfterMigration(tx);
  if (version === 0) db.run("INSERT INTO jobwarden_meta (version, created) VALUES (0, ?)", now);
  db.run("UPDATE jobwarden_meta SET version = ?", MIGRATIONS.length);
}

/** Looks before it writes anything, so that a file opened by mistake is left as it was. */
async function prepare(session: Session, options: SqliteOptions): Promise<void> {
  const { db, label } = session;
  const isOwn = !options.connection;
  const { version, isEmpty } = await session.retryWhileBusy(
    () => {
      // In this order: another process may be creating our tables between the two.
      const isEmpty = !db.get("SELECT 1 FROM sqlite_master");
      return { isEmpty, version: versionOf(db) };
    },
    now(),
    OPEN_TIMEOUT,
  );
  refuseNewerSchema(label, version, MIGRATIONS.length);
  if (version === 0 && options.create === false) {
    throw new JobwardenError("NOT_FOUND", `${label} has no jobwarden queue in it`);
  }
  if (version === 0 && isOwn && !isEmpty && !options.share) {
    const remedy = "To add a queue to it, open it with ?share=true or pass your own connection";
    throw new JobwardenError("STORE", `${label} belongs to another program. ${remedy}.`);
  }
  const setUp = () => {
    if (isOwn) {
      db.connection.exec(
        `PRAGMA journal_mode = WAL; PRAGMA synchronous = ${options.sync ?? "normal"};
         PRAGMA wal_autocheckpoint = ${CHECKPOINT_PAGES}; PRAGMA temp_store = MEMORY`,
      );
    }
    if (versionOf(db) !== MIGRATIONS.length) session.within(db, (tx) => migrate(tx, label));
  };
  await session.retryWhileBusy(setUp, now(), OPEN_TIMEOUT);
  session.isMigrated = true;
  session.ownFile?.startChecking();
}

/** Opens and, if need be, migrates a database. `close` lets go of whatever that took. */
export async function open(
  given: SqliteOptions | undefined,
): Promise<{ session: Session; close(): void }> {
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
  let session: Session | undefined;
  const close = () => {
    if (session?.isClosed) return;
    if (session) session.isClosed = true;
    session?.ownFile?.close();
    if (folder) rmSync(folder, { recursive: true, force: true });
  };
  try {
    if (drivers && options.create === false && !existsSync(path)) {
      throw new JobwardenError("NOT_FOUND", `${label} does not exist`);
    }
    const ownFile = drivers && new OwnFile(path, label, drivers, options.share ?? false);
    const db = new Database(ownFile?.connection ?? (options.connection as SqliteConnection));
    session = new Session(db, label, options.now, ownFile);
    await prepare(session, options);
    return { session, close };
  } catch (error) {
    close();
    throw explain(error, label);
  }
}
