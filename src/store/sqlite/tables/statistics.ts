// The store's statements are written for the plans that SQLite makes without statistics. A queue's tables
// are often nearly empty when an application runs ANALYZE or PRAGMA optimize. With those statistics, SQLite
// would scan the tables for each claim, however large they have grown since.
import type { Database } from "../connection/database.js";
import type { Transaction } from "../connection/transaction.js";

/** How often a busy worker looks for statistics, in milliseconds. */
const CHECK_INTERVAL = 100;

const lastChecks = new WeakMap<Database, number>();

/** Deletes the statistics of the store's tables, if there are any. Those of other tables stay. */
export function deleteStatistics({ db }: Transaction): void {
  const tables = db.values<string>(
    "SELECT name AS value FROM sqlite_master WHERE name IN ('sqlite_stat1', 'sqlite_stat4')",
  );
  let deleted = 0;
  for (const table of tables)
    deleted += db.run(`DELETE FROM ${table} WHERE tbl GLOB 'jobwarden_*'`);
  if (deleted === 0) return;
  // ANALYZE of this table makes this connection read the statistics again. Others do after a schema change.
  db.connection.exec(
    "ANALYZE sqlite_master; CREATE VIEW jobwarden_schema_change AS SELECT 1; DROP VIEW jobwarden_schema_change",
  );
}

/** Calls `deleteStatistics`, at most once in `CHECK_INTERVAL` for each connection. */
export function deleteStatisticsIfDue(tx: Transaction): void {
  // The clock may have been set back.
  if (Math.abs(tx.now - (lastChecks.get(tx.db) ?? 0)) < CHECK_INTERVAL) return;
  lastChecks.set(tx.db, tx.now);
  deleteStatistics(tx);
}
