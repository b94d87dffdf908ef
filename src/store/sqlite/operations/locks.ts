// Named locks. Each holder of a lock is one row.
import type { LockRecord } from "../../index.js";
import type { Transaction } from "../connection/transaction.js";

/** `Store.lock`. */
export function lock(
  { db, now }: Transaction,
  name: string,
  owner: string,
  duration: number,
  limit: number,
): boolean {
  const sql = "SELECT owner AS value FROM jobwarden_locks WHERE name = ? AND expires > ?";
  const owners = db.values(sql, name, now);
  if (!owners.includes(owner) && owners.length >= limit) return false;
  if (duration > 0)
    db.run("REPLACE INTO jobwarden_locks VALUES (?, ?, ?)", name, owner, now + duration);
  return true;
}

/** `Store.unlock`. */
export function unlock({ db, now }: Transaction, name: string, owner: string | null): number {
  return db.run(
    "DELETE FROM jobwarden_locks WHERE name = ? AND owner = coalesce(?, owner) AND expires > ?",
    name,
    owner,
    now,
  );
}

/** `Store.locks`. */
export function locks({ db, now }: Transaction, names: string[] | null): LockRecord[] {
  return db
    .records<LockRecord>("SELECT * FROM jobwarden_locks WHERE expires > ?", now)
    .filter(({ name }) => names?.includes(name) ?? true);
}
