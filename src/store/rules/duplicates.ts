// What an enqueue does when an unfinished job has the same unique name. See `NewJob.uniqueMode`.
import type { NewJob } from "../index.js";
import { isOverdue, isUnstarted, type JobFacts, resolveTimes } from "./job-facts.js";

/** The changes to an existing job that takes the place of a new one. */
export interface MergePlan {
  maker: number | null;
  expires: number | null;
  /** Whether it becomes lax. That is done only if it has parents. */
  becomesLax: boolean;
  /** Whether it takes the new job's input. */
  takesInput: boolean;
  /** Its new `runAt`, if it is debounced. */
  runAt: number | undefined;
}

/**
 * Decides how a new job is merged into `existing`, the newest unfinished job with its unique name.
 * Undefined means that the new job is added as well. `isScheduled` is set for a schedule's job.
 */
export function planMerge(
  existing: JobFacts & { maker: number | null },
  job: NewJob,
  isScheduled: boolean,
  now: number,
): MergePlan | undefined {
  const hasNotStarted = isUnstarted(existing);
  if (isOverdue(existing, now) || (job.uniqueMode !== "keep" && !hasNotStarted)) return undefined;
  const times = resolveTimes(job, now);
  let { expires } = existing;
  if (hasNotStarted && expires !== null && !isScheduled)
    expires = times.expires === null ? null : Math.max(times.expires, expires);
  return {
    maker: existing.maker === job.maker ? job.maker : null,
    expires,
    becomesLax: hasNotStarted && !existing.lax && (job.lax || job.parents.length === 0),
    takesInput: job.uniqueMode !== "keep",
    runAt: job.uniqueMode === "debounce" ? times.runAt : undefined,
  };
}

/** How a store keeps the periods of `NewJob.uniqueFor`. */
export interface UniquePeriods {
  /** The id that a name's period remembers. Undefined if it has none, or that has lapsed. */
  findPeriod(name: string): number | undefined;
  beginPeriod(name: string, id: number, duration: number): void;
}

/**
 * Finds the job that takes the place of a new one, or else has the new one added. `duplicate` is the
 * unfinished job that it has been merged into, if any.
 */
export function findOrAdd(
  periods: UniquePeriods,
  { unique, uniqueFor }: NewJob,
  duplicate: number | undefined,
  add: () => number,
): { id: number; isNew: boolean } {
  const hasPeriod = unique !== null && uniqueFor !== undefined;
  const remembered = hasPeriod ? periods.findPeriod(unique) : undefined;
  const existing = duplicate ?? remembered;
  const id = existing ?? add();
  if (hasPeriod && uniqueFor > 0 && remembered === undefined)
    periods.beginPeriod(unique, id, uniqueFor);
  return { id, isNew: existing === undefined };
}
