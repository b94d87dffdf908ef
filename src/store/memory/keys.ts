// Keeps each key's turns and holders, and applies the decisions of rules/keys.ts.
import { Heap } from "../../base/index.js";
import type { JobKey } from "../index.js";
import {
  canDelayForRate,
  canHoldKey,
  chooseAdmission,
  chooseNextKeyQueue,
  effectiveTurn,
  findReopenTime,
  type KeyHolds,
  keyRateName,
  mustRevokeAdmission,
  TRANSITIONS,
  type Transition,
  wouldAdmitAtOnce,
} from "../rules/index.js";
import {
  getOrCreate,
  type KeyQueue,
  type KeyState,
  type Lease,
  type Row,
  type Tables,
} from "./tables.js";

const createKeyState = (): KeyState => ({ queues: new Map(), holders: new Set(), turns: 0 });

const createKeyQueue = (): KeyQueue => ({
  parked: new Heap<Row>((a, b) => (a.turn ?? 0) < (b.turn ?? 0)),
  admitted: null,
});

function getKeyState(db: Tables, name: string): KeyState {
  return getOrCreate(db.keys, name, createKeyState);
}

function getKeyQueue(state: KeyState, { queue, task }: Row): KeyQueue {
  return getOrCreate(state.queues, `${queue}\0${task}`, createKeyQueue);
}

function readHolds({ holders }: KeyState, job: Row, { concurrency }: JobKey): KeyHolds {
  return { isHolder: holders.has(job), holders: holders.size, concurrency };
}

/** When the hold and the rate of a job's key let it start. Null if they do now. */
function readReopenTime(db: Tables, { key }: Row): number | null {
  return key && findReopenTime(db, key.name, key.rate);
}

/** Makes an admitted job ready, or delays it until `reopens`. */
function moveAdmitted(db: Tables, job: Row, transition: Transition, reopens: number | null): void {
  db.changeStatus(job, transition);
  job.runAt = reopens ?? job.runAt;
  db.addToHeap(job);
}

/** Admits jobs for as long as the key allows, and then drops what is no longer in use. */
function admitJobs(db: Tables, name: string): void {
  const state = getKeyState(db, name);
  const { queues, holders } = state;
  const lowestTurn = ({ parked: { first } }: KeyQueue) =>
    first ? effectiveTurn(first.turn ?? 0, holders.has(first)) : null;
  for (;;) {
    const next = chooseNextKeyQueue(queues.values(), lowestTurn);
    const job = next?.parked.first;
    if (!next || !job?.key || !canHoldKey(readHolds(state, job, job.key))) break;
    holders.add(job);
    next.admitted = job;
    const reopens = readReopenTime(db, job);
    moveAdmitted(db, job, chooseAdmission(reopens), reopens);
  }
  for (const [id, { parked, admitted }] of queues)
    if (!parked.first && !admitted) queues.delete(id);
  if (queues.size === 0 && holders.size === 0) db.keys.delete(name);
}

/** Adds a job that has become parked to its key, which may admit it at once. */
export function park(db: Tables, job: Row, key: JobKey): void {
  const state = getKeyState(db, key.name);
  const keyQueue = getKeyQueue(state, job);
  job.turn ??= ++state.turns;
  if (keyQueue.admitted === job) keyQueue.admitted = null;
  db.addToHeap(job, keyQueue.parked);
  admitJobs(db, key.name);
}

/** Records that an admitted job has been claimed, so that the key can admit the next. */
export function recordKeyClaim(db: Tables, job: Row, key: JobKey): void {
  const state = getKeyState(db, key.name);
  db.countClaim(keyRateName(key.name), key.rate);
  getKeyQueue(state, job).admitted = null;
  delayAdmittedJobs(db, key.name);
  admitJobs(db, key.name);
}

/** Delays the ready jobs of a key that has just used up its rate, or been put on hold. */
export function delayAdmittedJobs(db: Tables, name: string): void {
  for (const { admitted } of getKeyState(db, name).queues.values()) {
    if (!admitted || !canDelayForRate(admitted)) continue;
    const reopens = readReopenTime(db, admitted);
    if (reopens !== null) moveAdmitted(db, admitted, TRANSITIONS.delayForKeyRate, reopens);
  }
}

/** Undoes `recordKeyClaim`. A later job that was admitted in this one's place parks again. */
export function undoKeyClaim(db: Tables, job: Row, key: JobKey): void {
  db.uncountClaim(keyRateName(key.name), job.started);
  const keyQueue = getKeyQueue(getKeyState(db, key.name), job);
  const later = keyQueue.admitted;
  if (!later || !mustRevokeAdmission(later, job)) return;
  keyQueue.admitted = null;
  db.changeStatus(later, TRANSITIONS.revokeAdmission);
  later.runAt = Math.min(later.runAt, db.now);
  db.addToHeap(later, keyQueue.parked);
}

/** Takes away a job's turn and hold. If `lease` is given, the hold passes to that lease. */
export function leaveKey(db: Tables, job: Row, lease: Lease | null = null): void {
  const { key } = job;
  if (!key || job.turn === null) return;
  db.removeFromHeap(job);
  const state = getKeyState(db, key.name);
  const keyQueue = getKeyQueue(state, job);
  if (state.holders.delete(job) && lease) {
    state.holders.add(lease);
    lease.heldKey = key.name;
  }
  if (keyQueue.admitted === job) keyQueue.admitted = null;
  job.turn = null;
  admitJobs(db, key.name);
}

/** Ends the hold that `leaveKey` passed to a lease, if it has one. */
export function releaseHold(db: Tables, lease: Lease): void {
  if (lease.heldKey === undefined) return;
  getKeyState(db, lease.heldKey).holders.delete(lease);
  admitJobs(db, lease.heldKey);
}

/** Whether a job would become ready at once if it parked now. */
export function wouldAdmit(db: Tables, job: Row, key: JobKey): boolean {
  const state = db.keys.get(key.name) ?? createKeyState();
  const queues = [...state.queues.values()];
  return wouldAdmitAtOnce({
    ...readHolds(state, job, key),
    reopens: readReopenTime(db, job),
    isAdmitted: queues.some(({ admitted }) => admitted === job),
    hasWaitingJobs: queues.some(({ parked, admitted }) => parked.first || admitted),
  });
}
