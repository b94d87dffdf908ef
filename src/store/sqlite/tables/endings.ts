// The jobs that the store has ended by itself, kept until a queue takes them to emit their events.
import { MAX_ANSWER_BYTES, STEP, type StoreEnding } from "../../index.js";
import type { Transaction } from "../connection/transaction.js";

/** Records, for `takeEndings`, that the store has just ended this job by itself. */
export function addEnding({ db, now }: Transaction, id: number): void {
  db.run(
    `INSERT INTO jobwarden_endings (at, job, task, queue, failure, reason)
     SELECT ?, id, task, queue, failure, result FROM jobwarden_jobs WHERE id = ?`,
    now,
    id,
  );
}

/** `Store.takeEndings`. It gives fewer than `STEP` if their reasons are long. */
export function takeEndings({ db }: Transaction): StoreEnding[] {
  const oldest = db.all<{ serial: number; bytes: number | null }>(
    "SELECT serial, octet_length(reason) AS bytes FROM jobwarden_endings ORDER BY serial LIMIT ?",
    STEP,
  );
  let last: number | undefined;
  let used = 0;
  for (const { serial, bytes } of oldest) {
    used += bytes ?? 0;
    if (used > MAX_ANSWER_BYTES && last !== undefined) break;
    last = serial;
  }
  if (last === undefined) return [];
  const endings = db.records<StoreEnding>(
    "SELECT job AS id, task, queue, failure, reason FROM jobwarden_endings WHERE serial <= ? ORDER BY serial",
    last,
  );
  db.run("DELETE FROM jobwarden_endings WHERE serial <= ?", last);
  return endings;
}
