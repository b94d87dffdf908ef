import { type Claim, type JobStatus, STEP } from "../../index.js";
import type { Lookups } from "../../rules/index.js";
import type { Database } from "../connection/database.js";

/** Answers the questions of rules/refusals.ts from the database. */
export class SqliteLookups implements Lookups {
  readonly #db: Database;

  constructor(db: Database) {
    this.#db = db;
  }

  readStatus(id: number): JobStatus | undefined {
    const sql = "SELECT status AS value FROM jobwarden_jobs WHERE id = ?";
    return this.#db.values<JobStatus>(sql, id)[0];
  }

  isRunning({ id, claim }: Claim): boolean {
    const sql = "SELECT 1 FROM jobwarden_jobs WHERE id = ? AND claims = ? AND status = 'running'";
    return this.#db.get(sql, id, claim) !== undefined;
  }

  readStep(id: number, name: string): string | undefined {
    const sql = "SELECT json AS value FROM jobwarden_steps WHERE job = ? AND name = ?";
    return this.#db.values<string>(sql, id, name)[0];
  }

  readScheduleVersion(name: string): string | null {
    const sql = "SELECT version AS value FROM jobwarden_schedules WHERE name = ?";
    return this.#db.values<string>(sql, name)[0] ?? null;
  }

  wouldCycle(id: number, parents: number[]): boolean {
    const descendants = new Set([id]);
    for (const parent of descendants) {
      if (descendants.size > STEP) break;
      const sql = "SELECT child AS value FROM jobwarden_edges WHERE parent = ? LIMIT ?";
      for (const child of this.#db.values<number>(sql, parent, STEP)) descendants.add(child);
    }
    if (descendants.size <= STEP) return parents.some((parent) => descendants.has(parent));
    // The job has many descendants, so search for it among the ancestors of the parents instead.
    const found = this.#db.get(
      `WITH RECURSIVE above (id) AS (
         SELECT value FROM json_each(?) UNION SELECT parent FROM jobwarden_edges JOIN above ON child = above.id
       ) SELECT 1 FROM above WHERE id = ? LIMIT 1`,
      JSON.stringify(parents),
      id,
    );
    return found !== undefined;
  }

  findDuplicate(id: number): number | undefined {
    return this.#db.values<number>(
      `SELECT id AS value FROM jobwarden_jobs INDEXED BY jobwarden_unique WHERE outcome IS NULL
         AND unique_name = (SELECT unique_name FROM jobwarden_jobs WHERE id = ?) ORDER BY id DESC LIMIT 1`,
      id,
    )[0];
  }
}
