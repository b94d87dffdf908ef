import { Heap, type HeapItem } from "../../base/index.js";
import { compareClaimOrder } from "../rules/claim-picker.js";
import type {
  AttemptRecord,
  Command,
  HourRecord,
  Inserted,
  JobRecord,
  JobStatus,
  LockRecord,
  RateLimit,
  ScheduleRecord,
  StoreEnding,
  Verdict,
  WorkerRecord,
} from "../index.js";

/** A job in memory. */
export interface Row
  extends Omit<JobRecord, "notes" | "steps" | "errors" | "parents" | "children">,
    HeapItem {
  notes: Map<string, string>;
  steps: Map<string, string>;
  errors: AttemptRecord[];
  /** The last verdict that it was told of each parent, and how many there are of each. */
  parents: Map<number, Verdict>;
  verdicts: Record<Verdict, number>;
  lease: Lease | null;
  /** How often it has gone back to wait by a retry or a snooze. */
  requeues: number;
  /** The jobs that its steps have enqueued, which it reads again in a later attempt. */
  reads: number[];
  /** The claim whose report was last accepted. */
  reported: number;
  turn: number | null;
  /** The one heap of ready, delayed or parked jobs that it is in. */
  heap: Heap<Row> | undefined;
}

/** One claim, until its worker lets go of it. */
export interface Lease {
  id: number;
  claim: number;
  task: string;
  worker: string;
  round: number;
  maxLosses: number;
  /** What `started` was before the claim. */
  startedBefore: number | null;
  /** The key whose hold it has taken over, from a job that was retried or removed. */
  heldKey?: string;
}

/** The jobs of one key, queue and task that wait for the key. */
export interface KeyQueue {
  parked: Heap<Row>;
  /** Admitted and not yet claimed. */
  admitted: Row | undefined;
}

/** The jobs that have a turn at one key. */
export interface Lane {
  /** By queue and task. */
  queues: Map<string, KeyQueue>;
  holders: Set<Row | Lease>;
  turns: number;
}

/** Gets the entry of a map, making it if there is none. */
export function entry<Key, Value>(map: Map<Key, Value>, key: Key, make: () => Value): Value {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as Value;
}

/** Takes a job out of one of a map's sets, and drops the set when it is empty. */
export function leaveSet<Key>(sets: Map<Key, Set<Row>>, key: Key, job: Row): void {
  const set = sets.get(key);
  if (set?.delete(job) && set.size === 0) sets.delete(key);
}

/** Everything that a memory store knows. */
export class Tables {
  readonly jobs = new Map<number, Row>();
  /** By queue, then task. */
  readonly ready = new Map<string, Map<string, Heap<Row>>>();
  readonly delayed = new Heap<Row>((a, b) => (a.runAt - b.runAt || a.id - b.id) < 0);
  /** May hold entries that no longer apply. */
  readonly expiries = new Heap<HeapItem & { id: number; at: number }>(
    (a, b) => (a.at - b.at || a.id - b.id) < 0,
  );
  readonly leases = new Set<Lease>();
  readonly lanes = new Map<string, Lane>();
  /** Unfinished jobs by unique name, and by maker. */
  readonly uniques = new Map<string, Set<Row>>();
  readonly made = new Map<number, Set<Row>>();
  readonly children = new Map<number, Set<Row>>();
  readonly readers = new Map<number, Set<Row>>();
  endings: Array<StoreEnding & { at: number }> = [];
  /** Parents whose children have not been told, and makers whose jobs have not been cancelled. */
  readonly untold = new Map<number, Verdict>();
  readonly cancelledMakers = new Map<number, string | null>();
  /** For each rate, its counted claims. */
  readonly windows = new Map<string, Array<{ at: number; lapses: number }>>();
  readonly workers = new Map<string, Omit<WorkerRecord, "jobs"> & { inbox: Command[] }>();
  readonly schedules = new Map<string, ScheduleRecord>();
  readonly tokens = new Map<string, { answer: Inserted[]; lapses: number }>();
  readonly history = new Map<number, HourRecord>();
  readonly paused = new Set<string>();
  locks: LockRecord[] = [];
  enqueued = 0;

  /** The time of the operation in progress. */
  now = 0;

  /** Gives a job a waiting status, and puts it in the heap of those that have it. */
  list(job: Row, status: JobStatus, heap: Heap<Row>): void {
    this.unlist(job);
    job.status = status;
    job.heap = heap;
    heap.add(job);
  }

  unlist(job: Row): void {
    job.heap?.remove(job);
    job.heap = undefined;
  }

  makeReady(job: Row): void {
    const tasks = entry(this.ready, job.queue, () => new Map());
    const inClaimOrder = () => new Heap<Row>((a, b) => compareClaimOrder(a, b) < 0);
    this.list(job, "ready", entry(tasks, job.task, inClaimOrder));
  }

  /** When each claim that a rate still counts will lapse, earliest first. */
  window(name: string, now: number, per = Number.POSITIVE_INFINITY): number[] {
    const claims = (this.windows.get(name) ?? []).filter(({ lapses }) => lapses > now);
    if (claims.length > 0) this.windows.set(name, claims);
    else this.windows.delete(name);
    const times = claims.map(({ at, lapses }) => Math.min(lapses, at + per));
    return times.filter((time) => time > now).sort((a, b) => a - b);
  }

  countClaim(name: string, rate: RateLimit | null, now: number): void {
    if (rate) entry(this.windows, name, () => []).push({ at: now, lapses: now + rate.per });
  }

  /** Takes one claim of that time out of a rate, if it has one. */
  uncountClaim(name: string, time: number | null): void {
    const claims = this.windows.get(name) ?? [];
    const index = claims.findIndex(({ at }) => at === time);
    if (index >= 0) claims.splice(index, 1);
  }
}
