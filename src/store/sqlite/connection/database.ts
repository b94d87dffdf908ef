// One interface over the connections of both drivers, and the translation of their errors.
import { errorMessage, hasMethods, JobwardenError } from "../../../base/index.js";
import { findDrivers } from "./drivers.js";

type Value = string | number | null;

interface Statement {
  run(...values: Value[]): { changes: number | bigint };
  get(...values: Value[]): unknown;
  all(...values: Value[]): unknown[];
  safeIntegers?(on: false): unknown;
  setReadBigInts?(on: false): unknown;
}

/** An open database of `node:sqlite` or of `better-sqlite3`. */
export interface SqliteConnection {
  prepare(sql: string): unknown;
  exec(sql: string): unknown;
  close(): unknown;
}

/** Whether a value is a `SqliteConnection`. A database of the package `sqlite3` is not: its methods are asynchronous. */
export function isConnection(value: unknown): value is SqliteConnection {
  return hasMethods(value, "prepare", "exec") && !hasMethods(value, "parallelize");
}

/** Loads the driver that a store would use for a file that is not yet open. */
export async function loadSqlite(): Promise<(path: string) => SqliteConnection> {
  return (await findDrivers(undefined)).usable[0].open;
}

/** The primary result codes that have a plainer explanation than SQLite's own. */
const CAUSES: Record<string, [code: number, words: string]> = {
  BUSY: [5, "is locked by another connection"],
  LOCKED: [6, "is locked by another connection"],
  READONLY: [8, "is read-only, or its folder is"],
  IOERR: [10, "could not be read or written (is the disk full?)"],
  CORRUPT: [11, "is damaged"],
  FULL: [13, "cannot grow: the disk is full"],
  CANTOPEN: [14, "cannot be opened: check its folder and permissions"],
  PROTOCOL: [15, "is locked by another connection"],
  TOOBIG: [18, "cannot store a value this large"],
  NOTADB: [26, "is not a SQLite database"],
};

/** Turns a driver's error into a `JobwardenError` that names the file and the cause. */
export function toStoreError(error: unknown, label: string): JobwardenError {
  if (error instanceof JobwardenError) return error;
  const { code, errcode = 0 } = error as { code?: unknown; errcode?: number };
  // better-sqlite3 refuses a long text itself, with a RangeError that has no code.
  const isTooLong = /^The bound string.* is too big/.test(errorMessage(error));
  const given = isTooLong ? "SQLITE_TOOBIG" : String(code);
  const [name, cause] = Object.entries(CAUSES).find(
    ([word, [number]]) => given.startsWith(`SQLITE_${word}`) || (errcode & 0xff) === number,
  ) ?? [""];
  const message = `${label} ${cause?.[1] ?? `failed: ${errorMessage(error)}`}`;
  const isBusy = name === "BUSY" || name === "LOCKED" || name === "PROTOCOL";
  const permanentCode = name === "TOOBIG" ? "TOO_LARGE" : "STORE";
  return new JobwardenError(isBusy ? "UNAVAILABLE" : permanentCode, message, { cause: error });
}

/** One connection of either driver, with its statements prepared once. */
export class Database {
  readonly connection: SqliteConnection;
  readonly #statements = new Map<string, Statement>();

  constructor(connection: SqliteConnection) {
    this.connection = connection;
  }

  get inTransaction(): boolean {
    const flags = this.connection as { inTransaction?: boolean; isTransaction?: boolean };
    return flags.inTransaction ?? flags.isTransaction ?? false;
  }

  /** Runs a statement, and returns how many rows it changed. */
  run(sql: string, ...values: Value[]): number {
    return Number(this.#statement(sql).run(...values).changes);
  }

  get<Row>(sql: string, ...values: Value[]): Row | undefined {
    return this.#statement(sql).get(...values) as Row | undefined;
  }

  all<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#statement(sql).all(...values) as Row[];
  }

  /** The one column, named `value`, of each row. */
  values<T>(sql: string, ...values: Value[]): T[] {
    return this.all<{ value: T }>(sql, ...values).map(({ value }) => value);
  }

  /**
   * Rows as arrays, for a query that selects one `json_group_array` of them named `value`. Parsing that
   * takes a third of the time that a driver needs to make an object of each row.
   */
  tuples<Tuple>(sql: string, ...values: Value[]): Tuple[] {
    return JSON.parse((this.get(sql, ...values) as { value: string }).value);
  }

  /** Rows as ordinary objects, to return to callers: `node:sqlite` makes them without a prototype. */
  records<Row extends object>(sql: string, ...values: Value[]): Row[] {
    return this.all<Row>(sql, ...values).map((row) => ({ ...row }));
  }

  #statement(sql: string): Statement {
    let statement = this.#statements.get(sql);
    if (!statement) {
      statement = this.connection.prepare(sql) as Statement;
      // A user's connection may default to BigInt, which nothing here expects.
      statement.safeIntegers?.(false);
      statement.setReadBigInts?.(false);
      this.#statements.set(sql, statement);
    }
    return statement;
  }
}
