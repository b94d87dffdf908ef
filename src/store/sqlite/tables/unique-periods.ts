import type { UniquePeriods } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";

/** The periods of `NewJob.uniqueFor`, each a row of `jobwarden_unique_periods`. */
export class SqliteUniquePeriods implements UniquePeriods {
  readonly #tx: Transaction;

  constructor(tx: Transaction) {
    this.#tx = tx;
  }

  findPeriod(name: string): number | undefined {
    const { db, now } = this.#tx;
    const sql = "SELECT job AS value FROM jobwarden_unique_periods WHERE name = ? AND lapses > ?";
    return db.values<number>(sql, name, now)[0];
  }

  beginPeriod(name: string, id: number, duration: number): void {
    const { db, now } = this.#tx;
    db.run("REPLACE INTO jobwarden_unique_periods VALUES (?, ?, ?)", name, id, now + duration);
  }
}
