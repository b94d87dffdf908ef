import type { Transaction } from "./transaction.js";

/** How many claims a rate still counts, and when the first of them lapses. */
export function usage(tx: Transaction, name: string): { used: number; lapses: number | null } {
  return tx.db.get(
    `SELECT coalesce(sum(count), 0) AS used, min(lapses) AS lapses
     FROM jobwarden_rates WHERE name = ? AND lapses > ?`,
    ...[name, tx.now],
  ) as { used: number; lapses: number | null };
}

/** Counts one claim for the next `per` milliseconds. */
export function countClaim(tx: Transaction, name: string, per: number): void {
  tx.db.run("DELETE FROM jobwarden_rates WHERE name = ? AND lapses <= ?", name, tx.now);
  tx.db.run(
    "INSERT INTO jobwarden_rates VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET count = count + 1",
    ...[name, tx.now + per],
  );
}
