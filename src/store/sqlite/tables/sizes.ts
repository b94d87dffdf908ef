// SQLite knows the length of a text without reading it, so an answer is measured before it is built.
import { JobwardenError } from "../../../base/index.js";
import type { Transaction } from "../connection/transaction.js";
import { INPUT, INPUT_BYTES } from "./inputs.js";

type LongColumn = "input" | "result";

/** A larger answer could use up the heap, which ends the process. */
const MAX_ANSWER_MIB = 512;

/** Texts up to this length are read or written many at a time, as JSON. */
export const MAX_SHORT_TEXT = 4096;

/** Throws `TOO_LARGE` for an answer that is not safe to build. */
export function checkAnswerSize(bytes: number): void {
  if (bytes <= MAX_ANSWER_MIB * 1024 * 1024) return;
  const problem = `The jobs asked for hold more than ${MAX_ANSWER_MIB} MiB`;
  throw new JobwardenError("TOO_LARGE", `${problem}, which is too much to read at once`);
}

/** SQL for a column's text if it is short and in the job's row, else NULL. Any other is left for `readText`. */
export function selectShortText(column: LongColumn): string {
  return `iif(octet_length(${column}) > ${MAX_SHORT_TEXT}, NULL, ${column})`;
}

/** One column of one job. */
export function readText({ db }: Transaction, id: number, column: LongColumn): string | null {
  const sql = `SELECT ${column === "input" ? INPUT : column} AS value FROM jobwarden_jobs AS job WHERE id = ?`;
  return db.values<string | null>(sql, id)[0] ?? null;
}

const sumBytes = (table: string, column: string) =>
  `(SELECT total(octet_length(${column})) FROM jobwarden_${table} WHERE job = id)`;

const JOB_BYTES = `SELECT coalesce(${INPUT_BYTES}, 0) + coalesce(octet_length(result), 0)
    + ${sumBytes("notes", "json")} + ${sumBytes("steps", "json")} + ${sumBytes("errors", "error")} AS value
  FROM jobwarden_jobs AS job WHERE id = ?`;

/** The size of a job's input, result, notes, steps and errors. Undefined if there is no such job. */
export function measureJob({ db }: Transaction, id: number): number | undefined {
  return db.values<number>(JOB_BYTES, id)[0];
}
