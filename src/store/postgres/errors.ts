// Converts the errors of the driver and the server, and decides which are worth a retry.
import { errorMessage, JobwardenError } from "../../base/index.js";

/** The SQLSTATE of an error that the server sent. Undefined if the connection itself failed. */
function sqlState(error: unknown): string | undefined {
  const { severity, code } = Object(error) as { severity?: string; code?: string };
  return severity ? code : undefined;
}

/**
 * The SQLSTATEs of errors that a retry may get past: connection failures, conflicts between
 * transactions, too many connections, a read-only server (as during a failover), lock timeouts,
 * shutdowns and cancellations.
 */
const TRANSIENT_STATES = /^(08...|40...|53300|25006|25P03|55P03|57...)$/;

/** A limit of the server's was exceeded, such as the size of a value. */
const TOO_LARGE_STATE = "54000";

/** Errors that the driver raises by itself, and that a retry cannot fix. */
const PERMANENT_PROBLEMS =
  /SASL|does not support SSL|certificate|after calling end|ENOENT.*, open/i;

/** The names of errors that come from a mistake in a program, and never from a connection. */
const PROGRAMMING_ERRORS = /^(Type|Range|Reference|Syntax|URI)Error$/;

/**
 * `pg` checks the server's certificate in more modes than `psql` does, so a URL that works in
 * `psql` may fail here.
 */
const UNKNOWN_ISSUER = /self.signed certificate|unable to (verify|get).*certificate/i;
const ISSUER_REMEDY =
  ". Give the server's root certificate with ?sslrootcert=path, or skip the check with ?sslmode=no-verify.";

/**
 * The code for a driver's error. `wasSent` is true if the error came during a call, which may have
 * committed, and false if it came while connecting.
 */
function classifyError(error: unknown, message: string, wasSent: boolean) {
  const { name, severity } = Object(error) as { name?: string; severity?: string };
  const state = sqlState(error);
  if (state === TOO_LARGE_STATE) return "TOO_LARGE";
  const isTransient = state
    ? (wasSent && (severity === "FATAL" || severity === "PANIC")) || TRANSIENT_STATES.test(state)
    : !PERMANENT_PROBLEMS.test(message) && !PROGRAMMING_ERRORS.test(name ?? "");
  // PgBouncer reports a wrong password or an unknown name with the SQLSTATE of a broken connection.
  return isTransient && !(state && /authentication failed|no such/.test(message))
    ? "UNAVAILABLE"
    : "STORE";
}

/**
 * Converts a driver's error. The original is not kept as the cause, because its fields can lead to
 * the password.
 */
export function toStoreError(error: unknown, label: string, wasSent: boolean): JobwardenError {
  if (error instanceof JobwardenError) return error;
  const message = errorMessage(error instanceof AggregateError ? error.errors[0] : error);
  const code = classifyError(error, message, wasSent);
  const cause = Object.assign(new Error(message), { code: Object(error).code });
  const remedy = UNKNOWN_ISSUER.test(message) ? ISSUER_REMEDY : "";
  const what = code === "UNAVAILABLE" ? "is unavailable" : "failed";
  const text = `${label} ${what}: ${message}${remedy}`;
  return new JobwardenError(code, text, { cause });
}
