import { type JobStatus, type Refusal, STEP, type Verdict, verdictOf } from "../../index.js";
import type { Row } from "./jobs.js";
import type { Transaction } from "../connection/transaction.js";

/** The refusal for the first of these parents that does not exist. */
export function unknownParent({ db }: Transaction, parents: number[]): Refusal | undefined {
  const id = parents.find((parent) => !db.get("SELECT 1 FROM jobwarden_jobs WHERE id = ?", parent));
  return id === undefined ? undefined : { refused: "unknown-parent", id };
}

/** What a job that exists means to a new child. */
export function verdictFor({ db }: Transaction, id: number): Verdict {
  const [status] = db.values<JobStatus>(
    "SELECT status AS value FROM jobwarden_jobs WHERE id = ?",
    id,
  );
  return verdictOf(status as JobStatus);
}

/** Writes the edges of a job that has none, and returns the counts for its row. */
export function link(
  tx: Transaction,
  child: number,
  parents: number[],
): Pick<Row, "open_parents" | "bad_parents"> {
  const verdicts = { open: 0, good: 0, bad: 0 };
  for (const parent of new Set(parents)) {
    const verdict = verdictFor(tx, parent);
    verdicts[verdict]++;
    tx.db.run("INSERT INTO jobwarden_edges VALUES (?, ?, ?)", parent, child, verdict);
    tx.db.run(
      "UPDATE jobwarden_jobs SET has_children = 1 WHERE id = ? AND NOT has_children",
      parent,
    );
  }
  return { open_parents: verdicts.open, bad_parents: verdicts.bad };
}

/** Whether any of `parents` is this job or descends from it. */
export function wouldCycle({ db }: Transaction, id: number, parents: number[]): boolean {
  const descendants = new Set([id]);
  for (const parent of descendants) {
    if (descendants.size > STEP) break;
    const sql = "SELECT child AS value FROM jobwarden_edges WHERE parent = ? LIMIT ?";
    for (const child of db.values<number>(sql, parent, STEP)) descendants.add(child);
  }
  if (descendants.size <= STEP) return parents.some((parent) => descendants.has(parent));
  // The job has many descendants, so look for it among the ancestors of the parents.
  const found = db.get(
    `WITH RECURSIVE above (id) AS (
       SELECT value FROM json_each(?) UNION SELECT parent FROM jobwarden_edges JOIN above ON child = above.id
     ) SELECT 1 FROM above WHERE id = ? LIMIT 1`,
    JSON.stringify(parents),
    id,
  );
  return found !== undefined;
}

/** The newest unfinished job that has the unique name of this ended one. */
export function duplicateOf({ db }: Transaction, id: number): number | undefined {
  return db.values<number>(
    `SELECT id AS value FROM jobwarden_jobs INDEXED BY jobwarden_unique WHERE outcome IS NULL
       AND unique_name = (SELECT unique_name FROM jobwarden_jobs WHERE id = ?) ORDER BY id DESC LIMIT 1`,
    id,
  )[0];
}
