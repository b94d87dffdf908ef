import { createHash } from "node:crypto";
import { encode } from "../../base/index.js";
import type { NewJob } from "../../store/index.js";
import { escapeKey } from "../format/names.js";
import type { MissedPolicy, Timing } from "./ticks.js";

/** The stored form of `ScheduleOptions`. Fields may be added, but none may change. */
export interface Definition extends MissedPolicy {
  timing: Timing;
  overlap: "allow" | "skip" | "wait";
  job: Pick<
    NewJob,
    "task" | "queue" | "input" | "priority" | "policy" | "key" | "notes" | "expires"
  >;
  /**
   * A hash of the task and queue, which is part of `overlapName`. After one of them changes, an old
   * tick that no worker runs must not block the new ticks. A schedule from format version 1 has
   * none until such a change.
   */
  scope?: string;
  /** The task and `overlapName` from before such a change, while a job of theirs may still be running. */
  previous?: { task: string; overlapName: string };
}

/** The unique name or key that keeps the jobs of a schedule from overlapping. */
export function overlapName(name: string, { scope }: Definition): string {
  // No task has an empty name, so this is no job's unique name, and no user's key has a tab.
  return `${scope ? `\t${scope}` : ""}\t${escapeKey(name, "The schedule's name")}`;
}

/** What to store for a schedule that is declared as `declared`, in place of `stored`. */
export function mergeDefinition(
  name: string,
  declared: Definition,
  stored: Definition | undefined,
): Definition {
  const { task, queue } = declared.job;
  if (stored?.job.task === task && stored.job.queue === queue) {
    const { scope, previous } = stored;
    return { ...declared, ...(scope && { scope }), ...(previous && { previous }) };
  }
  const scope = createHash("sha256").update(`${task}\t${queue}`).digest("hex").slice(0, 12);
  const previous = stored && { task: stored.job.task, overlapName: overlapName(name, stored) };
  return { ...declared, scope, ...(previous && { previous }) };
}

/** The job for one tick. */
export function jobFor(name: string, definition: Definition, tick: number): NewJob {
  const { job, overlap } = definition;
  const own = overlapName(name, definition);
  const note = encode({ name, tick: new Date(tick) }, "The note") as string;
  return {
    ...job,
    notes: [...job.notes.filter(([field]) => field !== "schedule"), ["schedule", note]],
    key: overlap === "wait" ? { name: own, concurrency: 1, rate: null } : job.key,
    unique: overlap === "skip" ? own : null,
    uniqueMode: "keep",
    runAt: { at: tick },
    meta: null,
    lax: false,
    batch: null,
    maker: null,
    parents: [],
    siblings: [],
  };
}
