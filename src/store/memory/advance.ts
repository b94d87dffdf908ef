// The work that follows from time and from earlier operations: expiries, delays and cascades.
import { STEP } from "../index.js";
import {
  chooseChildTransition,
  countParent,
  hasEnded,
  isOverdue,
  TRANSITIONS,
  type Verdict,
} from "../rules/index.js";
import { addEnding, applyTransition, markUnfinished } from "./lifecycle.js";
import { type Row, type Tables, withEntry } from "./tables.js";

function applyVerdict(db: Tables, child: Row, parent: number, verdict: Verdict): void {
  countParent(child, child.parents.get(parent) as Verdict, -1);
  countParent(child, verdict, 1);
  child.parents = withEntry(child.parents, parent, verdict);
  const hasDuplicate = () => db.findNewestUnique(child.unique) !== undefined;
  const transition = chooseChildTransition(child, db.now, hasDuplicate);
  if (!transition) return;
  if (hasEnded(child)) markUnfinished(db, child);
  applyTransition(db, child, transition);
}

/** Handles one expiry, delay, maker or parent. Returns false if there was none. */
function advanceOnce(db: Tables): boolean {
  const expiry = db.expiries.first;
  if (expiry && expiry.at <= db.now) {
    db.expiries.remove(expiry);
    const job = db.jobs.get(expiry.id);
    if (job && isOverdue(job, db.now)) applyTransition(db, job, TRANSITIONS.expire);
    return true;
  }
  const delayed = db.delayed.first;
  if (delayed && delayed.runAt <= db.now) {
    applyTransition(db, delayed, TRANSITIONS.endDelay);
    return true;
  }
  for (const [maker, reason] of db.cancelledMakers) {
    db.cancelledMakers.delete(maker);
    for (const job of db.listMadeBy(maker)) {
      applyTransition(db, job, TRANSITIONS.cancelWithMaker, reason);
      addEnding(db, job);
    }
    return true;
  }
  for (const [parent, verdict] of db.pendingVerdicts) {
    db.pendingVerdicts.delete(parent);
    for (const child of db.listChildren(parent)) applyVerdict(db, child, parent, verdict);
    return true;
  }
  return false;
}

/** `Store.advance`. */
export function advance(db: Tables): boolean {
  for (let budget = STEP; budget > 0; budget--) if (!advanceOnce(db)) return false;
  return true;
}
