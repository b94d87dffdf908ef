import { JobwardenError, messageOf } from "../../base/index.js";

/** What the store needs of a `pg` client. */
export interface PostgresClient {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

/** What the store needs of a `pg` pool. */
export interface PostgresPool {
  connect(): Promise<PostgresClient & { release(destroy?: boolean): void }>;
  readonly totalCount: number;
}

/** A client from a pool, with the parts of `pg`'s that the public types leave out. */
export interface PooledClient extends PostgresClient {
  release(destroy?: boolean): void;
  on(event: "error", listener: (error: Error) => void): void;
  on(event: "notification", listener: (message: { payload?: string }) => void): void;
  off(event: "error", listener: (error: Error) => void): void;
  /** The process id that the other end gave at the start. A pooler makes one up. */
  processID?: number;
  connection?: { stream: { destroy(): void; unref?(): void } };
}

/** Whether a value has these methods. */
export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof Reflect.get(Object(value), name) === "function");
}

/** The rows of a query. */
export async function rowsOf<Row>(
  client: PostgresClient,
  sql: string,
  ...values: unknown[]
): Promise<Row[]> {
  return (await client.query(sql, values)).rows as Row[];
}

/** The SQLSTATE of an error that the server sent. Undefined if the connection itself failed. */
function sqlState(error: unknown): string | undefined {
  const { severity, code } = Object(error) as { severity?: string; code?: string };
  return severity ? code : undefined;
}

/**
 * Connection failures, conflicts between transactions, too many connections, a read-only server (as
 * during a failover), a lock that was not had in time, and shutdowns and cancellations.
 */
const PASSING_STATES = /^(08...|40...|53300|25006|25P03|55P03|57...)$/;

/** What the driver reports by itself, and no later try can mend. */
const LASTING_PROBLEMS = /SASL|does not support SSL|certificate|after calling end/i;

/** Our error for one of the driver's, whose own fields can reach a password and so are left behind. */
export function explain(error: unknown, label: string): JobwardenError {
  if (error instanceof JobwardenError) return error;
  const message = messageOf(error instanceof AggregateError ? error.errors[0] : error);
  const state = sqlState(error);
  const mayPass = state
    ? PASSING_STATES.test(state) && !/authentication failed|no such/.test(message)
    : !LASTING_PROBLEMS.test(message);
  const cause = Object.assign(new Error(message), { code: Object(error).code });
  return mayPass
    ? new JobwardenError("UNAVAILABLE", `${label} is unavailable: ${message}`, { cause })
    : new JobwardenError("STORE", `${label} failed: ${message}`, { cause });
}
