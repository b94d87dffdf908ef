// A job's input is in its row, unless it is long. SQLite writes a whole row again whenever its status changes,
// so a long input is kept in `jobwarden_inputs`. Schema version 1 kept every input in its row, and those stay.
import type { Encoded } from "../../../base/index.js";
import type { Transaction } from "../connection/transaction.js";

const MAX_LENGTH_IN_ROW = 1000;

/** SQL for the input of a row of `jobwarden_jobs AS job`. */
export const INPUT = "coalesce(input, (SELECT json FROM jobwarden_inputs WHERE job = job.id))";

/** SQL for the size of that input, which SQLite knows without reading it. NULL if there is none. */
export const INPUT_BYTES = `coalesce(octet_length(input),
  (SELECT octet_length(json) FROM jobwarden_inputs WHERE job = job.id))`;

/** Stores an input if it is long, and returns the value for the column `input`. */
export function storeInput({ db }: Transaction, id: number, input: Encoded): Encoded {
  if (input === null || input.length <= MAX_LENGTH_IN_ROW) return input;
  db.run("INSERT INTO jobwarden_inputs VALUES (?, ?)", id, input);
  return null;
}

/** Deletes a job's long input. Returns how many rows that deleted. */
export function deleteInput({ db }: Transaction, id: number): number {
  return db.run("DELETE FROM jobwarden_inputs WHERE job = ?", id);
}

/** Gives a stored job a new input. */
export function replaceInput(tx: Transaction, id: number, input: Encoded): void {
  deleteInput(tx, id);
  tx.db.run("UPDATE jobwarden_jobs SET input = ? WHERE id = ?", storeInput(tx, id, input), id);
}
