import { errorMessage, JobwardenError } from "../../base/index.js";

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
  on(
    event: "notification",
    listener: (message: { channel: string; payload?: string }) => void,
  ): void;
  off(event: "error", listener: (error: Error) => void): void;
  /** The process id that the other end gave at the start. A pooler makes one up. */
  processID?: number;
  connection?: { stream: { destroy(): void; unref?(): void } };
}

/** One of `pg`'s own clients, which also takes a query as an object. */
type DriverClient = PostgresClient & {
  query(config: { text: string; values: unknown[]; types: object }): Promise<{ rows: unknown[] }>;
};

/** Whether a value has these methods. */
export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof Reflect.get(Object(value), name) === "function");
}

/** The most bytes in the arguments or the answer of one call. A `jsonb` value holds at most 256 MiB. */
export const LARGEST_MESSAGE = 250_000_000;

/** The error for a write that is over `LARGEST_MESSAGE`. */
export function tooLarge(): JobwardenError {
  const problem = `One write to PostgreSQL can have at most ${LARGEST_MESSAGE / 1e6} MB`;
  return new JobwardenError("TOO_LARGE", `${problem}. Split it into smaller calls.`);
}

/** The arguments of a call as JSON. Throws `TOO_LARGE` if the server could not take them. */
export function serialize(args: unknown): string {
  try {
    const text = JSON.stringify(args);
    // No character takes more than three bytes, so most texts need not be measured.
    if (text.length * 3 <= LARGEST_MESSAGE || Buffer.byteLength(text) <= LARGEST_MESSAGE)
      return text;
  } catch (error) {
    if (!/Invalid string length/.test(errorMessage(error))) throw error;
  }
  throw tooLarge();
}

/** Leaves every value as the server's text, whatever parsers the application has set. */
const UNPARSED = { getTypeParser: () => String };

/** The value of a query that gives JSON in a text column named `answer`. Null if it gives no row. */
export async function queryJson<Answer>(
  client: PostgresClient,
  text: string,
  ...values: unknown[]
): Promise<Answer> {
  // A client that only wraps `pg`'s may take nothing but a text and values.
  const { rows } = await (hasMethods(client, "getTypeParser")
    ? (client as DriverClient).query({ text, values, types: UNPARSED })
    : client.query(text, values));
  return JSON.parse((rows[0] as { answer: string } | undefined)?.answer ?? "null") as Answer;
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

/** A limit of the server's was exceeded, such as the size of a value. */
const TOO_LARGE_STATE = "54000";

/** What the driver reports by itself, and no later try can mend. */
const LASTING_PROBLEMS = /SASL|does not support SSL|certificate|after calling end|ENOENT.*, open/i;

/** The names of errors that come from a mistake in a program, and never from a connection. */
const PROGRAMMING_ERRORS = /^(Type|Range|Reference|Syntax|URI)Error$/;

/** `pg` checks the server's certificate in more modes than `psql` does, so a URL may work only there. */
const UNKNOWN_ISSUER = /self.signed certificate|unable to (verify|get).*certificate/i;
const ISSUER_REMEDY =
  ". Give the server's root certificate with ?sslrootcert=path, or skip the check with ?sslmode=no-verify.";

/** `wasSent` tells a connection that failed during a call, which may have committed, from one that was refused. */
function codeFor(error: unknown, message: string, wasSent: boolean) {
  const { name, severity } = Object(error) as { name?: string; severity?: string };
  const state = sqlState(error);
  if (state === TOO_LARGE_STATE) return "TOO_LARGE";
  const mayPass = state
    ? (wasSent && (severity === "FATAL" || severity === "PANIC")) || PASSING_STATES.test(state)
    : !LASTING_PROBLEMS.test(message) && !PROGRAMMING_ERRORS.test(name ?? "");
  // PgBouncer gives these the state of a broken connection.
  return mayPass && !(state && /authentication failed|no such/.test(message))
    ? "UNAVAILABLE"
    : "STORE";
}

/** Our error for one of the driver's, whose own fields can reach a password and so are left behind. */
export function explain(error: unknown, label: string, wasSent: boolean): JobwardenError {
  if (error instanceof JobwardenError) return error;
  const message = errorMessage(error instanceof AggregateError ? error.errors[0] : error);
  const code = codeFor(error, message, wasSent);
  const cause = Object.assign(new Error(message), { code: Object(error).code });
  const remedy = UNKNOWN_ISSUER.test(message) ? ISSUER_REMEDY : "";
  const what = code === "UNAVAILABLE" ? "is unavailable" : "failed";
  const text = `${label} ${what}: ${message}${remedy}`;
  return new JobwardenError(code, text, { cause });
}
