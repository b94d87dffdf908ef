import { type Encoded, Heap } from "../../base/index.js";
import {
  HOUR,
  type JobStatus,
  STEP,
  type StoreFailure,
  stateOf,
  type Verdict,
  verdictOf,
} from "../index.js";
import { entry, type Lane, type Row, Tables } from "./tables.js";

/** Whether a job waits and has never started. Only then do its parents and expiry matter. */
export function isUnstarted(job: Row): boolean {
  return stateOf(job.status) === "waiting" && job.started === null;
}

function leaveSet<Key>(sets: Map<Key, Set<Row>>, key: Key, job: Row): void {
  const set = sets.get(key);
  if (set?.delete(job) && set.size === 0) sets.delete(key);
}

/** How a job moves between statuses, and what follows from that for its key and its relatives. */
export class Lifecycle extends Tables {
  /** The time of the operation in progress. */
  now = 0;

  isOverdue(job: Row): boolean {
    return isUnstarted(job) && job.expires !== null && job.expires <= this.now;
  }

  /** Makes a new or ended job an unfinished one. */
  open(job: Row): void {
    if (job.unique !== null) entry(this.uniques, job.unique, () => new Set()).add(job);
    if (job.maker !== null) entry(this.made, job.maker, () => new Set()).add(job);
    Object.assign(job, { status: "blocked", result: null, failure: null, finished: null });
    this.tellChildren(job.id, "open");
    this.watchExpiry(job);
    this.place(job);
  }

  watchExpiry({ id, expires }: Row): void {
    if (expires !== null) this.expiries.add({ id, at: expires, heapIndex: -1 });
  }

  /** Gives a job that is to wait the status that its parents, time and key call for. */
  place(job: Row): void {
    this.#unlist(job);
    const heedsParents = job.started === null;
    if (heedsParents && job.verdicts.bad > 0 && !job.lax) {
      this.end(job, "failed", null, "PARENT_FAILED");
    } else if (heedsParents && job.verdicts.open > 0) {
      job.status = "blocked";
      this.leaveKey(job);
    } else if (job.runAt > this.now) this.#list(job, "delayed", this.delayed);
    else if (!job.key) this.#makeReady(job);
    else {
      const lane = this.#lane(job.key.name);
      job.turn ??= ++lane.turns;
      if (lane.next === job) lane.next = undefined;
      this.#list(job, "parked", lane.parked);
      this.#admit(job.key.name);
    }
  }

  /** Takes a ready job out to run. */
  start(job: Row): void {
    this.#unlist(job);
    job.status = "running";
    job.started = this.now;
    if (!job.key) return;
    this.countClaim(`key:${job.key.name}`, job.key.rate, this.now);
    this.#lane(job.key.name).next = undefined;
    this.#admit(job.key.name);
  }

  end(job: Row, status: JobStatus, result: Encoded, failure: StoreFailure | null = null): void {
    this.#close(job);
    Object.assign(job, { status, result, failure, finished: this.now });
    if (!job.lease) this.leaveKey(job);
    this.tellChildren(job.id, verdictOf(status));
    if (status === "cancelled") {
      if (this.made.has(job.id)) this.cancelledMakers.set(job.id, result);
      return;
    }
    const hour = this.now - (this.now % HOUR);
    const counts = entry(this.history, hour, () => ({ hour, finished: 0, failed: 0 }));
    counts[status === "finished" ? "finished" : "failed"]++;
  }

  endLease(job: Row): void {
    job.lease = null;
    this.leased.delete(job);
    if (job.finished !== null) this.leaveKey(job);
  }

  /** Ends a lease and, if the job was running, has it wait again. */
  release(job: Row, delay: number): void {
    this.endLease(job);
    if (job.status !== "running") return;
    job.runAt = this.now + delay;
    this.place(job);
  }

  leaveKey(job: Row): void {
    if (!job.key || job.turn === null) return;
    this.#unlist(job);
    const lane = this.#lane(job.key.name);
    if (job.holds) lane.holders--;
    if (lane.next === job) lane.next = undefined;
    job.turn = null;
    job.holds = false;
    this.#admit(job.key.name);
  }

  delete(job: Row): void {
    if (job.finished === null) this.tellChildren(job.id, "bad");
    this.#close(job);
    this.endLease(job);
    this.leaveKey(job);
    this.setParents(job, []);
    this.jobs.delete(job.id);
  }

  setParents(job: Row, parents: Row[]): void {
    for (const id of job.parents.keys()) leaveSet(this.children, id, job);
    job.parents = new Map(parents.map(({ id, status }) => [id, verdictOf(status)]));
    job.verdicts = { open: 0, good: 0, bad: 0 };
    for (const [id, verdict] of job.parents) {
      entry(this.children, id, () => new Set()).add(job);
      job.verdicts[verdict]++;
    }
  }

  tellChildren(id: number, verdict: Verdict): void {
    if (this.children.has(id)) this.untold.set(id, verdict);
  }

  /** One step of `Store.advance`. */
  advance(): boolean {
    for (let budget = STEP; budget > 0; budget--) if (!this.#advanceOne()) return false;
    return true;
  }

  #advanceOne(): boolean {
    const expiry = this.expiries.first;
    if (expiry && expiry.at <= this.now) {
      this.expiries.remove(expiry);
      const job = this.jobs.get(expiry.id);
      if (job && this.isOverdue(job)) this.end(job, "failed", null, "EXPIRED");
      return true;
    }
    const due = this.delayed.first;
    if (due && due.runAt <= this.now) {
      this.place(due);
      return true;
    }
    for (const [maker, reason] of this.cancelledMakers) {
      this.cancelledMakers.delete(maker);
      for (const job of this.madeBy(maker)) this.end(job, "cancelled", reason);
      return true;
    }
    for (const [parent, verdict] of this.untold) {
      this.untold.delete(parent);
      for (const child of this.childrenOf(parent)) this.#tell(child, parent, verdict);
      return true;
    }
    return false;
  }

  childrenOf(id: number): Row[] {
    return [...(this.children.get(id) ?? [])].sort((a, b) => a.id - b.id);
  }

  madeBy(id: number): Row[] {
    return [...(this.made.get(id) ?? [])].sort((a, b) => a.id - b.id);
  }

  #tell(child: Row, parent: number, verdict: Verdict): void {
    child.verdicts[child.parents.get(parent) as Verdict]--;
    child.verdicts[verdict]++;
    child.parents.set(parent, verdict);
    const { open, bad } = child.verdicts;
    if (isUnstarted(child)) {
      const isUnaffected = open === 0 && (bad === 0 || child.lax) && child.status !== "blocked";
      if (!isUnaffected) this.place(child);
    } else if (child.failure === "PARENT_FAILED" && bad === 0) {
      if (child.unique === null || !this.uniques.has(child.unique)) this.open(child);
    }
  }

  #admit(key: string): void {
    const lane = this.#lane(key);
    const job = lane.parked.first;
    if (!job && lane.holders === 0) this.lanes.delete(key);
    if (!job?.key || lane.next || (!job.holds && lane.holders >= job.key.concurrency)) return;
    if (!job.holds) lane.holders++;
    job.holds = true;
    lane.next = job;
    this.#unlist(job);
    const { rate } = job.key;
    const lapses = rate ? this.window(`key:${key}`, this.now) : [];
    if (!rate || lapses.length < rate.limit) return this.#makeReady(job);
    job.runAt = lapses[0] as number;
    this.#list(job, "delayed", this.delayed);
  }

  #lane(key: string): Lane {
    return entry(this.lanes, key, () => {
      const parked = new Heap<Row>((a, b) => (a.turn ?? 0) < (b.turn ?? 0));
      return { parked, holders: 0, turns: 0, next: undefined };
    });
  }

  #close(job: Row): void {
    this.#unlist(job);
    if (job.unique !== null) leaveSet(this.uniques, job.unique, job);
    if (job.maker !== null) leaveSet(this.made, job.maker, job);
  }

  #makeReady(job: Row): void {
    const tasks = entry(this.ready, job.queue, () => new Map());
    const byRank = () => new Heap<Row>((a, b) => (b.priority - a.priority || a.id - b.id) < 0);
    this.#list(job, "ready", entry(tasks, job.task, byRank));
  }

  #list(job: Row, status: JobStatus, heap: Heap<Row>): void {
    job.status = status;
    job.heap = heap;
    heap.add(job);
  }

  #unlist(job: Row): void {
    job.heap?.remove(job);
    job.heap = undefined;
  }
}
