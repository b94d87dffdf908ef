// Makes a transaction of Drizzle look like a connection, through its public methods.
import { hasMethods } from "../../../base/index.js";
import type { SqliteConnection } from "./database.js";

type Method = "run" | "get" | "all";

/** A database or a transaction of Drizzle, for any SQLite driver. */
export type DrizzleSqlite = Record<Method, (sql: string) => unknown>;

/** Whether a value comes from Drizzle's SQLite dialect. */
export function isDrizzle(value: unknown): value is DrizzleSqlite {
  return hasMethods(value, "run", "get", "all", "selectDistinct");
}

/** Doubling a quote is all the escaping that SQLite has. No text given to a store has a NUL. */
function toLiteral(value: unknown): string {
  if (typeof value === "string") return `'${value.replaceAll("'", "''")}'`;
  return value === null ? "NULL" : `(${String(value).replace("Infinity", "9e999")})`;
}

/**
 * Writes the values into a statement, since parameters would need the `sql` tag that only an import of Drizzle
 * provides. The store's statements have a `?` only as a placeholder.
 */
function inline(sql: string, values: unknown[]): string {
  let next = 0;
  return sql.replaceAll("?", () => toLiteral(values[next++]));
}

/** A connection whose statements run in the transaction. */
export function toConnection(tx: DrizzleSqlite): SqliteConnection & { inTransaction: true } {
  function send(method: Method, sql: string, values: unknown[]): unknown {
    try {
      return tx[method](inline(sql, values));
    } catch (error) {
      // Drizzle's own error repeats the statement, with all its inputs.
      throw (error as Error).cause ?? error;
    }
  }
  return {
    inTransaction: true,
    prepare: (sql) => ({
      run: (...values: unknown[]) => send("run", sql, values),
      get: (...values: unknown[]) => send("get", sql, values),
      all: (...values: unknown[]) => send("all", sql, values),
    }),
    exec: (sql) => send("run", sql, []),
    close() {},
  };
}
