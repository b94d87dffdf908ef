import { decode } from "../../base/index.js";
import type { Notes } from "../../job/index.js";
import type { RateLimit, ScheduleRecord } from "../../store/index.js";
import { unescapeKey } from "../format/names.js";
import { readPolicy } from "../format/policy.js";
import { decodeFields } from "../format/values.js";
import type { Definition } from "./definition.js";
import type { MissedPolicy } from "./ticks.js";

/**
 * The options that a schedule gives its jobs. Times are in milliseconds. Where one is undefined, the job gets
 * the value of its worker's task, or the default.
 */
interface ScheduledJobOptions {
  queue: string;
  priority: number;
  attempts: number | undefined;
  /** Undefined also if it is a function, which is not stored. */
  backoff: number | undefined;
  timeout: number | undefined;
  maxPostponements: number | undefined;
  expire: number | undefined;
  key: string | undefined;
  keyConcurrency: number | undefined;
  keyRate: RateLimit | undefined;
  notes: Notes;
}

/** A stored schedule. */
export interface ScheduleInfo extends MissedPolicy, ScheduledJobOptions {
  name: string;
  cron: string | undefined;
  timeZone: string | undefined;
  /** In milliseconds. */
  every: number | undefined;
  task: string;
  input: unknown;
  overlap: "allow" | "skip" | "wait";
  paused: boolean;
  /** The last tick that got a job, or that `overlap` skipped. */
  lastRun: Date | undefined;
  /** Undefined while it is paused. */
  nextRun: Date | undefined;
}

function toJobOptions({
  queue,
  priority,
  policy,
  key,
  notes,
  expires,
}: Definition["job"]): ScheduledJobOptions {
  const { attempts, backoff, timeout, maxPostponements } = readPolicy(policy);
  return {
    queue,
    priority,
    attempts,
    backoff: backoff as number | undefined,
    timeout,
    maxPostponements,
    expire: expires && "after" in expires ? expires.after : undefined,
    key: key ? unescapeKey(key.name) : undefined,
    keyConcurrency: key?.concurrency,
    keyRate: key?.rate ?? undefined,
    notes: decodeFields(notes),
  };
}

/** A store's record as users see it. */
export function toScheduleInfo({
  name,
  definition,
  nextRun,
  lastRun,
}: ScheduleRecord): ScheduleInfo {
  const { timing, job, missed, maxMissed, overlap }: Definition = JSON.parse(definition);
  return {
    name,
    cron: undefined,
    timeZone: undefined,
    every: undefined,
    ...timing,
    task: job.task,
    input: decode(job.input),
    ...toJobOptions(job),
    missed,
    maxMissed,
    overlap,
    paused: nextRun === null,
    lastRun: lastRun === null ? undefined : new Date(lastRun),
    nextRun: nextRun === null ? undefined : new Date(nextRun),
  };
}
