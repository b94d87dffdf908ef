// Reads a job's notes and steps, each of which is a name and a JSON text.
import type { Pairs } from "../../index.js";
import type { Transaction } from "../connection/transaction.js";

/** All of a job's notes or steps, by name. */
export function readPairs({ db }: Transaction, table: "notes" | "steps", id: number): Pairs {
  const sql = `SELECT name, json FROM jobwarden_${table} WHERE job = ? ORDER BY name`;
  return db.all<{ name: string; json: string }>(sql, id).map(({ name, json }) => [name, json]);
}

/** Whether a job has a step of this name. */
export function hasStep({ db }: Transaction, id: number, name: string): boolean {
  return db.get("SELECT 1 FROM jobwarden_steps WHERE job = ? AND name = ?", id, name) !== undefined;
}
