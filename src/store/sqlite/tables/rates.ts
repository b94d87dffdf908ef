// The claims that each rate of a task or key has counted, and the holds on tasks and keys.
import { HOLD_OWNER } from "../../index.js";
import type { RateUsage, StartLimits } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";

/** How much of a rate with the span `per` is used. */
function readRateUsage({ db, now }: Transaction, name: string, per: number): RateUsage {
  return db.get(
    `SELECT coalesce(sum(count), 0) AS used, min(min(lapses, at + ?)) AS lapses
     FROM jobwarden_rate_claims WHERE name = ? AND lapses > ? AND at > ?`,
    per,
    name,
    now,
    now - per,
  ) as RateUsage;
}

/** Answers the questions of rules/rates.ts. */
export function toStartLimits(tx: Transaction): StartLimits {
  const holdEnd =
    "SELECT max(expires) AS value FROM jobwarden_locks WHERE name = ? AND expires > ?";
  return {
    readRateUsage: (name, per) => readRateUsage(tx, name, per),
    readHoldEnd: (name) => tx.db.values<number | null>(holdEnd, name, tx.now)[0] ?? null,
  };
}

/** Makes the hold of this name last for at least `duration` from now. */
export function extendHold({ db, now }: Transaction, name: string, duration: number): void {
  db.run(
    "INSERT INTO jobwarden_locks VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET expires = max(expires, excluded.expires)",
    name,
    HOLD_OWNER,
    now + duration,
  );
}

/** Counts one claim for the next `per` milliseconds. */
export function countClaim({ db, now }: Transaction, name: string, per: number): void {
  db.run("DELETE FROM jobwarden_rate_claims WHERE name = ? AND lapses <= ?", name, now);
  db.run(
    "INSERT INTO jobwarden_rate_claims VALUES (?, ?, ?, 1) ON CONFLICT DO UPDATE SET count = count + 1",
    name,
    now + per,
    now,
  );
}

/** Stops counting one claim that was made at the time `at`, if the rate has one. */
export function uncountClaim({ db }: Transaction, name: string, at: number | null): void {
  const claims = db.get<{ lapses: number; count: number }>(
    "SELECT lapses, count FROM jobwarden_rate_claims WHERE name = ? AND at = ? ORDER BY lapses DESC LIMIT 1",
    name,
    at,
  );
  if (!claims) return;
  const change =
    claims.count > 1
      ? "UPDATE jobwarden_rate_claims SET count = count - 1"
      : "DELETE FROM jobwarden_rate_claims";
  db.run(`${change} WHERE name = ? AND lapses = ? AND at = ?`, name, claims.lapses, at);
}
