// What a change in a parent does to its children.
import type { JobStatus } from "../index.js";
import { isUnstarted, type JobFacts } from "./job-facts.js";
import { choosePlacement, TRANSITIONS, type Transition } from "./transitions.js";

/**
 * A parent's state as its children see it: `open` has not ended, `good` has finished, and `bad` has
 * failed, been cancelled or been removed unfinished. SQLite stores these words.
 */
export type Verdict = "open" | "good" | "bad";

/** How many of a job's parents are `open`, and how many are `bad`. */
export type ParentCounts = Pick<JobFacts, "openParents" | "badParents">;

/** The verdict of a parent that has this status. */
export function toVerdict(status: JobStatus): Verdict {
  if (status === "failed" || status === "cancelled") return "bad";
  return status === "finished" ? "good" : "open";
}

/** Adds one parent to a child's counts, or takes it out of them. */
export function countParent(counts: ParentCounts, verdict: Verdict, change: 1 | -1): void {
  if (verdict === "open") counts.openParents += change;
  else if (verdict === "bad") counts.badParents += change;
}

/**
 * The transition, if any, that a child makes after its parent counts have changed. `hasDuplicate` says
 * whether an unfinished job has the child's unique name.
 */
export function chooseChildTransition(
  child: JobFacts,
  now: number,
  hasDuplicate: () => boolean,
): Transition | undefined {
  if (isUnstarted(child)) {
    const status = choosePlacement(child, now);
    // A child that its parents neither fail, block nor unblock keeps its status, and its key's admission.
    const isAffected =
      status === "failed" || (status === "blocked") !== (child.status === "blocked");
    return isAffected ? TRANSITIONS.parentChanged : undefined;
  }
  const canRunAgain = child.failure === "PARENT_FAILED" && child.badParents === 0;
  return canRunAgain && !hasDuplicate() ? TRANSITIONS.retryWithParent : undefined;
}
