// The data of a memory store, with the indexes that a database would keep for it.
import { Heap, type HeapItem } from "../../base/index.js";
import type {
  AttemptRecord,
  Command,
  HourRecord,
  Inserted,
  JobRecord,
  LockRecord,
  RateLimit,
  ScheduleRecord,
  StoreEnding,
  WorkerRecord,
} from "../index.js";
import {
  compareClaimOrder,
  nextStatus,
  type ParentCounts,
  type RateUsage,
  type StartLimits,
  type Transition,
  type UniquePeriods,
  type Verdict,
} from "../rules/index.js";

/** A job in memory. */
export interface Row
  extends Omit<JobRecord, "notes" | "steps" | "errors" | "parents" | "children">,
    ParentCounts,
    HeapItem {
  notes: ReadonlyMap<string, string>;
  steps: ReadonlyMap<string, string>;
  errors: AttemptRecord[];
  /** For each parent's id, the verdict that was last applied to this job. */
  parents: ReadonlyMap<number, Verdict>;
  lease: Lease | null;
  /** How often a retry or a snooze has made it wait again. */
  requeues: number;
  postponements: number;
  /** The jobs that its steps have enqueued, which it reads again in a later attempt. */
  reads: number[];
  /** The claim whose report was last accepted. */
  reported: number;
  /** Its position among the jobs of its key. */
  turn: number | null;
  /** The one heap of ready, delayed or parked jobs that it is in. */
  heap: Heap<Row> | undefined;
}

/** A worker's hold on one claim. It lasts until the worker reports, unregisters or is lost. */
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
  /** The job that was admitted and has not been claimed. */
  admitted: Row | null;
}

/** A key that has jobs or holders. */
export interface KeyState {
  /** By queue and task. */
  queues: Map<string, KeyQueue>;
  holders: Set<Row | Lease>;
  /** The last turn that was given out. */
  turns: number;
}

/** The notes, steps or parents of every job that has none. An empty map for each would double a job's size. */
export const NO_ENTRIES: ReadonlyMap<never, never> = new Map<never, never>();

/** Returns a job's map with one entry set, or deleted if `value` is null. `NO_ENTRIES` is never changed. */
export function withEntry<Key, Value>(
  entries: ReadonlyMap<Key, Value>,
  key: Key,
  value: Value | null,
): ReadonlyMap<Key, Value> {
  const own = entries === NO_ENTRIES ? new Map<Key, Value>() : (entries as Map<Key, Value>);
  if (value === null) own.delete(key);
  else own.set(key, value);
  return own;
}

/** Gets the value of a map's key, and first creates it if there is none. */
export function getOrCreate<Key, Value>(
  map: Map<Key, Value>,
  key: Key,
  create: () => Value,
): Value {
  if (!map.has(key)) map.set(key, create());
  return map.get(key) as Value;
}

/** Adds a job to an index that has a set of jobs for each value. */
export function addToIndex<Key>(index: Map<Key, Set<Row>>, key: Key, job: Row): void {
  getOrCreate(index, key, () => new Set()).add(job);
}

/** Takes a job out of such an index, and drops the set when it is empty. */
export function removeFromIndex<Key>(index: Map<Key, Set<Row>>, key: Key, job: Row): void {
  const set = index.get(key);
  if (set?.delete(job) && set.size === 0) index.delete(key);
}

function sortById(jobs: Iterable<Row> = []): Row[] {
  return [...jobs].sort((a, b) => a.id - b.id);
}

const createReadyHeap = () => new Heap<Row>((a, b) => compareClaimOrder(a, b) < 0);

/** Everything that a memory store holds. */
export class Tables implements StartLimits, UniquePeriods {
  readonly jobs = new Map<number, Row>();
  /** By queue, then task. */
  readonly ready = new Map<string, Map<string, Heap<Row>>>();
  readonly delayed = new Heap<Row>((a, b) => (a.runAt - b.runAt || a.id - b.id) < 0);
  /** May hold entries that no longer apply. */
  readonly expiries = new Heap<HeapItem & { id: number; at: number }>(
    (a, b) => (a.at - b.at || a.id - b.id) < 0,
  );
  readonly leases = new Set<Lease>();
  readonly keys = new Map<string, KeyState>();
  readonly unfinishedByUniqueName = new Map<string, Set<Row>>();
  /** By unique name. */
  readonly uniquePeriods = new Map<string, { id: number; lapses: number }>();
  readonly unfinishedByMaker = new Map<number, Set<Row>>();
  /** By the id of the parent. */
  readonly children = new Map<number, Set<Row>>();
  /** By a job's id, the jobs whose steps have enqueued it. */
  readonly readers = new Map<number, Set<Row>>();
  endings: Array<StoreEnding & { at: number }> = [];
  /** For `advance`: the parents whose verdict has not been applied to their children. */
  readonly pendingVerdicts = new Map<number, Verdict>();
  /** For `advance`: the makers whose jobs have not been cancelled yet, each with its reason. */
  readonly cancelledMakers = new Map<number, string | null>();
  /** By the name of a rate, the claims that it counts. */
  readonly rateClaims = new Map<string, Array<{ at: number; lapses: number }>>();
  readonly workers = new Map<string, Omit<WorkerRecord, "jobs"> & { inbox: Command[] }>();
  readonly schedules = new Map<string, ScheduleRecord>();
  readonly tokens = new Map<string, { answer: Inserted[]; lapses: number }>();
  readonly history = new Map<number, HourRecord>();
  readonly paused = new Set<string>();
  locks: LockRecord[] = [];
  enqueued = 0;

  /** The time of the operation in progress. */
  now = 0;

  /** Those of the jobs that exist. */
  getJobs(ids: number[]): Row[] {
    return ids.flatMap((id) => this.jobs.get(id) ?? []);
  }

  /** A job's children, by rising id. */
  listChildren(id: number): Row[] {
    return sortById(this.children.get(id));
  }

  /** The unfinished jobs that a job has enqueued, by rising id. */
  listMadeBy(id: number): Row[] {
    return sortById(this.unfinishedByMaker.get(id));
  }

  /** The newest unfinished job with this unique name. */
  findNewestUnique(name: string | null): Row | undefined {
    return name === null ? undefined : sortById(this.unfinishedByUniqueName.get(name)).at(-1);
  }

  /** The job that still has this lease: not one that was retried or removed after its cancellation. */
  findLeasedJob(lease: Lease): Row | undefined {
    const job = this.jobs.get(lease.id);
    return job?.lease === lease ? job : undefined;
  }

  /**
   * Gives a job the status and the counters of a transition, and takes it out of its heap. No other code
   * changes the status of a stored job.
   */
  changeStatus(job: Row, transition: Transition): void {
    job.status = nextStatus(transition, job.status, job, this.now);
    for (const counter of transition.increments ?? []) job[counter]++;
    for (const counter of transition.resets ?? []) job[counter] = 0;
    this.removeFromHeap(job);
  }

  /** Puts a job into a heap: by default the one for its status, which must be ready or delayed. */
  addToHeap(
    job: Row,
    heap = job.status === "ready" ? this.#getReadyHeap(job) : this.delayed,
  ): void {
    job.heap = heap;
    heap.add(job);
  }

  /** Call this before changing a field by which the job's heap is ordered. */
  removeFromHeap(job: Row): void {
    job.heap?.remove(job);
    job.heap = undefined;
  }

  /** How much of a rate with the span `per` is used. */
  readRateUsage(name: string, per: number): RateUsage {
    this.dropLapsedClaims(name);
    const times = (this.rateClaims.get(name) ?? [])
      .map(({ at, lapses }) => Math.min(lapses, at + per))
      .filter((time) => time > this.now)
      .sort((a, b) => a - b);
    return { used: times.length, lapses: times[0] ?? null };
  }

  readHoldEnd(name: string): number | null {
    const ends = this.locks.filter((lock) => lock.name === name && lock.expires > this.now);
    return ends.length === 0 ? null : Math.max(...ends.map(({ expires }) => expires));
  }

  findPeriod(name: string): number | undefined {
    const period = this.uniquePeriods.get(name);
    return period && period.lapses > this.now ? period.id : undefined;
  }

  beginPeriod(name: string, id: number, duration: number): void {
    this.uniquePeriods.set(name, { id, lapses: this.now + duration });
  }

  dropLapsedClaims(name: string): void {
    const claims = (this.rateClaims.get(name) ?? []).filter(({ lapses }) => lapses > this.now);
    if (claims.length > 0) this.rateClaims.set(name, claims);
    else this.rateClaims.delete(name);
  }

  /** Counts a claim that is made now, if there is a rate. */
  countClaim(name: string, rate: RateLimit | null): void {
    if (!rate) return;
    getOrCreate(this.rateClaims, name, () => []).push({
      at: this.now,
      lapses: this.now + rate.per,
    });
  }

  /** Stops counting one claim that was made at `time`, if the rate has one. */
  uncountClaim(name: string, time: number | null): void {
    const claims = this.rateClaims.get(name) ?? [];
    const index = claims.findIndex(({ at }) => at === time);
    if (index >= 0) claims.splice(index, 1);
  }

  #getReadyHeap({ queue, task }: Row): Heap<Row> {
    const heaps = getOrCreate(this.ready, queue, () => new Map());
    return getOrCreate(heaps, task, createReadyHeap);
  }
}
