// The edges between parents and children. Each edge stores the verdict that was last applied to the child.
import type { JobStatus } from "../../index.js";
import {
  chooseChildTransition,
  countParent,
  hasEnded,
  type ParentCounts,
  toVerdict,
  type Verdict,
} from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { type Row, readRow } from "./jobs.js";
import { applyTransition, markUnfinished } from "./lifecycle.js";
import { SqliteLookups } from "./lookups.js";

/** Writes the edges of a job that has none, and returns the counts for its row. The parents must exist. */
export function addParents({ db }: Transaction, child: number, parents: number[]): ParentCounts {
  const lookups = new SqliteLookups(db);
  const counts = { openParents: 0, badParents: 0 };
  for (const parent of new Set(parents)) {
    const verdict = toVerdict(lookups.readStatus(parent) as JobStatus);
    countParent(counts, verdict, 1);
    db.run("INSERT INTO jobwarden_edges VALUES (?, ?, ?)", parent, child, verdict);
    db.run("UPDATE jobwarden_jobs SET has_children = 1 WHERE id = ? AND NOT has_children", parent);
  }
  return counts;
}

/** Gives an edge its parent's new verdict, and makes the transition, if any, that follows for the child. */
export function applyVerdict(
  tx: Transaction,
  parent: number,
  edge: { child: number; verdict: Verdict },
  verdict: Verdict,
): void {
  const { db, now } = tx;
  const child = readRow(tx, edge.child) as Row;
  countParent(child, edge.verdict, -1);
  countParent(child, verdict, 1);
  db.run(
    "UPDATE jobwarden_edges SET verdict = ? WHERE parent = ? AND child = ?",
    verdict,
    parent,
    child.id,
  );
  db.run(
    "UPDATE jobwarden_jobs SET open_parents = ?, bad_parents = ? WHERE id = ?",
    child.openParents,
    child.badParents,
    child.id,
  );
  const hasDuplicate = () => new SqliteLookups(db).findDuplicate(child.id) !== undefined;
  const transition = chooseChildTransition(child, now, hasDuplicate);
  if (!transition) return;
  if (hasEnded(child)) markUnfinished(tx, child);
  applyTransition(tx, child, transition);
}
