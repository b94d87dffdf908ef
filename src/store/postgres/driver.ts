// The parts of `pg` that the store uses, and how it passes JSON through them.
import { errorMessage, hasMethods, JobwardenError } from "../../base/index.js";

/** What the store needs of a `pg` client. */
export interface PostgresClient {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

/** What the store needs of a `pg` pool. */
export interface PostgresPool {
  connect(): Promise<PostgresClient & { release(destroy?: boolean): void }>;
  readonly totalCount: number;
}

/** Whether a value is a `pg` pool. */
export const isPool = (value: unknown): boolean =>
  hasMethods(value, "connect") && "totalCount" in Object(value);

/** A client from a pool, with the parts of `pg`'s that the public types leave out. */
export interface PooledClient extends PostgresClient {
  release(destroy?: boolean): void;
  on(event: "error", listener: (error: Error) => void): void;
  on(
    event: "notification",
    listener: (message: { channel: string; payload?: string }) => void,
  ): void;
  off(event: "error", listener: (error: Error) => void): void;
  /**
   * The process id that the server sent when the connection began. A pooler sends a made-up one.
   */
  processID?: number;
  connection?: { stream: { destroy(): void; unref?(): void } };
}

/** One of `pg`'s own clients, which also takes a query as an object. */
type DriverClient = PostgresClient & {
  query(config: { text: string; values: unknown[]; types: object }): Promise<{ rows: unknown[] }>;
};

/** The most bytes in the arguments or the answer of one call. A `jsonb` value holds at most 256 MiB. */
export const MAX_MESSAGE_BYTES = 250_000_000;

/** The error for a write that is larger than `MAX_MESSAGE_BYTES`. */
export function tooLargeError(): JobwardenError {
  const problem = `One write to PostgreSQL can have at most ${MAX_MESSAGE_BYTES / 1e6} MB`;
  return new JobwardenError("TOO_LARGE", `${problem}. Split it into smaller calls.`);
}

/** The arguments of a call as JSON. Throws `TOO_LARGE` if the server could not take them. */
export function serialize(args: unknown): string {
  try {
    const text = JSON.stringify(args);
    // No character takes more than three bytes, so most texts need not be measured.
    if (text.length * 3 <= MAX_MESSAGE_BYTES || Buffer.byteLength(text) <= MAX_MESSAGE_BYTES)
      return text;
  } catch (error) {
    if (!/Invalid string length/.test(errorMessage(error))) throw error;
  }
  throw tooLargeError();
}

/** Leaves every value as the server's text, whatever parsers the application has set. */
const UNPARSED = { getTypeParser: () => String };

/**
 * Runs a query that returns JSON in a text column named `answer`, and parses that. Gives null if
 * there is no row.
 */
export async function queryJson<Answer>(
  client: PostgresClient,
  text: string,
  ...values: unknown[]
): Promise<Answer> {
  // A wrapper around a `pg` client may accept only a text and values.
  const { rows } = await (hasMethods(client, "getTypeParser")
    ? (client as DriverClient).query({ text, values, types: UNPARSED })
    : client.query(text, values));
  if (!Array.isArray(rows)) throw new TypeError("the client's query must resolve to { rows }");
  return JSON.parse((rows[0] as { answer: string } | undefined)?.answer ?? "null") as Answer;
}
