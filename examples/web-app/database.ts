// Opens the application's database, and the queue's store in the same database.
import Sqlite from "better-sqlite3";
import { postgresStore } from "jobwarden/postgres";
import { sqliteStore } from "jobwarden/sqlite";
import { Kysely, PostgresDialect, SqliteDialect } from "kysely";
import pg from "pg";

export type Database = Kysely<{ users: { email: string; welcomed_at: string | null } }>;

/** Uses PostgreSQL if DATABASE_URL is set, and otherwise the SQLite file in DATABASE_FILE. */
export async function openDatabase({ migrate }: { migrate: boolean }) {
  const { DATABASE_URL, DATABASE_FILE = "web-app.db" } = process.env;
  if (DATABASE_URL) {
    const pool = new pg.Pool({ connectionString: DATABASE_URL });
    // The server may close an idle connection, for example when it restarts. Without a listener, that error
    // would end the process. The pool opens a new connection when it needs one.
    pool.on("error", (error) =>
      console.error(`Lost an idle database connection: ${error.message}`),
    );
    const db: Database = new Kysely({ dialect: new PostgresDialect({ pool }) });
    return { db, store: await postgresStore({ url: DATABASE_URL, migrate }) };
  }
  const connection = new Sqlite(DATABASE_FILE);
  connection.pragma("journal_mode = WAL");
  const db: Database = new Kysely({ dialect: new SqliteDialect({ database: connection }) });
  return { db, store: await sqliteStore({ connection, migrate }) };
}

export async function createTables(db: Database): Promise<void> {
  await db.schema
    .createTable("users")
    .ifNotExists()
    .addColumn("email", "text", (column) => column.primaryKey())
    .addColumn("welcomed_at", "text")
    .execute();
}
