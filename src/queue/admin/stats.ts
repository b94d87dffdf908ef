import { endsWithin } from "../../base/index.js";
import type { JobState } from "../../job/index.js";
import { HOUR, type StoreStats, toState, zeroCounts } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";

/** Jobs by state. Of the `waiting`, those that cannot be claimed yet are also counted by their reason. */
export interface JobCounts extends Record<JobState, number> {
  /** In a delay, a backoff or a snooze. */
  delayed: number;
  /** Waiting for parents. */
  blocked: number;
  /** Waiting for their key. */
  parked: number;
}

/** The whole store at a glance. */
export interface QueueStats extends JobCounts {
  /** Jobs ever added, including those since removed. */
  enqueued: number;
  /** Registered workers that are running a job, and that are not. */
  workers: { active: number; idle: number };
  /** Holds on locks. */
  locks: number;
  /** Milliseconds since the server started or, for SQLite and memory, since the store was created. */
  uptime: number;
  /** Each queue that has jobs or is paused. `oldestWait` is how many milliseconds its oldest ready job has been due. */
  queues: Record<string, JobCounts & { paused: boolean; oldestWait: number }>;
}

/** How many jobs finished, and how many failed for good, in the hour that begins at `hour`. */
export interface HourStats {
  hour: Date;
  finished: number;
  failed: number;
}

const ADVANCE_WAIT = 2000;

function sumCounts(groups: StoreStats["counts"]): JobCounts {
  const counts = { ...zeroCounts(), delayed: 0, blocked: 0, parked: 0 };
  for (const { status, count } of groups) {
    counts[toState(status)] += count;
    if (status === "delayed" || status === "blocked" || status === "parked")
      counts[status] += count;
  }
  return counts;
}

/** Reads the figures of `Queue.stats`. */
export async function stats(client: StoreClient): Promise<QueueStats> {
  // With no worker running, jobs whose delay is over would still count as delayed. If this write is
  // slow or fails, the counts are read anyway.
  await endsWithin(
    ADVANCE_WAIT,
    client.once((store) => store.advance()),
  );
  const [{ now, since, enqueued, counts, readySince, paused }, workers, locks] =
    await client.retrying((store) =>
      Promise.all([store.stats(), store.workers(), store.locks(null)]),
    );
  const active = workers.filter((worker) => worker.jobs.length > 0).length;
  const oldest = new Map(readySince);
  const groups = new Map<string, StoreStats["counts"]>(paused.map((name) => [name, []]));
  for (const group of counts) groups.set(group.queue, [...(groups.get(group.queue) ?? []), group]);
  const queues = [...groups]
    .sort(([a], [b]) => a.localeCompare(b))
    .map(([name, own]) => {
      const oldestWait = Math.max(0, now - (oldest.get(name) ?? now));
      return [name, { ...sumCounts(own), paused: paused.includes(name), oldestWait }];
    });
  return {
    ...sumCounts(counts),
    enqueued,
    workers: { active, idle: workers.length - active },
    locks: locks.length,
    uptime: now - since,
    queues: Object.fromEntries(queues),
  };
}

/** Reads the last 24 hours, the current one last. */
export async function history(client: StoreClient): Promise<HourStats[]> {
  const { now, hours } = await client.retrying((store) => store.history());
  return Array.from({ length: 24 }, (_, index) => {
    const hour = now - (now % HOUR) - (23 - index) * HOUR;
    const { finished = 0, failed = 0 } = hours.find((counted) => counted.hour === hour) ?? {};
    return { hour: new Date(hour), finished, failed };
  });
}
