// The memory store: the simplest implementation of `Store`, and the model that the others are tested
// against. Read this file, and then lifecycle.ts.
import { callback, JobwardenError, readOptions } from "../../base/index.js";
import {
  HOUR,
  STEP,
  STORE_VERSION,
  type Store,
  type StoreOptions,
  TOKEN_TTL,
  toState,
  zeroCounts,
} from "../index.js";
import {
  chooseRescueTransition,
  findUndeliveredLeases,
  refuseRemove,
  TRANSITIONS,
} from "../rules/index.js";
import { advance } from "./advance.js";
import { cancel, remove, retry, update } from "./changes.js";
import { insert } from "./enqueue.js";
import { exchange } from "./exchange.js";
import { deleteJob, endLease } from "./lifecycle.js";
import { countJobs, findJobs, outcomes, read } from "./queries.js";
import { getOrCreate, type Lease, type Row, Tables } from "./tables.js";

/** Creates a store that keeps its jobs in this process, and loses them when the process ends. */
export function memoryStore(options?: StoreOptions): Store {
  const { now = Date.now } = readOptions("memoryStore", options, { now: callback<() => number> });
  const since = now();
  let db = new Tables();
  let lastId = 0;
  let lastSerial = 0;
  let isClosed = false;

  /** Turns a synchronous function into a store operation, which reads the clock once. */
  const operation =
    <Args extends unknown[], Result>(run: (...args: Args) => Result) =>
    async (...args: Args): Promise<Result> => {
      if (isClosed) throw new JobwardenError("STORE", "The memory store is closed");
      db.now = Math.floor(now());
      return run(...args);
    };
  const byId = (a: Lease, b: Lease) => a.id - b.id || a.claim - b.claim;
  const listLeases = (worker: string) =>
    [...db.leases].filter((lease) => lease.worker === worker).sort(byId);
  const listRunning = (worker: string) =>
    listLeases(worker).filter((lease) => db.findLeasedJob(lease)?.status === "running");
  const listLiveLocks = () => db.locks.filter((lock) => lock.expires > db.now);
  const close = async () => {
    isClosed = true;
  };

  function dropLapsed(): void {
    db.locks = listLiveLocks();
    db.endings = db.endings.filter(({ at }) => at > db.now - 24 * HOUR);
    for (const [token, { lapses }] of db.tokens) if (lapses <= db.now) db.tokens.delete(token);
    for (const [name, { lapses }] of db.uniquePeriods)
      if (lapses <= db.now) db.uniquePeriods.delete(name);
    for (const hour of db.history.keys()) if (hour < db.now - 24 * HOUR) db.history.delete(hour);
    for (const name of [...db.rateClaims.keys()]) db.dropLapsedClaims(name);
  }

  return {
    isLocal: true,
    version: STORE_VERSION,
    enqueue: operation((insertions, token) => {
      const apply = () => insertions.map((insertion) => insert(db, insertion, () => ++lastId));
      if (token === undefined) return apply();
      return getOrCreate(db.tokens, token, () => ({ answer: apply(), lapses: db.now + TOKEN_TTL }))
        .answer;
    }),
    exchange: operation((reports, request) => exchange(db, reports, request)),
    advance: operation(() => advance(db)),
    takeEndings: operation(() => db.endings.splice(0, STEP).map(({ at: _, ...ending }) => ending)),
    update: operation((updates) => updates.map((change) => update(db, change))),
    cancel: operation((ids, reason) => ids.filter((id) => cancel(db, id, reason))),
    retry: operation((changes) => changes.map((change) => retry(db, change))),
    remove: operation((ids) => ids.map((id) => remove(db, id))),
    prune: operation((state, age) => {
      dropLapsed();
      const isOld = (job: Row) => (job.finished ?? db.now) <= db.now - age && !job.lease;
      const isNeeded = ({ id }: Row) =>
        [...db.listChildren(id), ...(db.readers.get(id) ?? [])].some(
          (job) => job.status !== "finished",
        );
      let removed = 0;
      for (const job of findJobs(db, { states: [state] })) {
        if (!isOld(job) || refuseRemove(job) || isNeeded(job)) continue;
        deleteJob(db, job);
        removed++;
      }
      return { removed, cursor: null };
    }),

    outcomes: operation((ids, maxBytes) => outcomes(db, ids, maxBytes)),
    read: operation((ids, maxBytes) => read(db, ids, maxBytes)),
    keyHolders: operation((key) => {
      const jobs = [...(db.keys.get(key)?.holders ?? [])].filter((holder) => "status" in holder);
      return jobs
        .map(({ id }) => id)
        .sort((a, b) => a - b)
        .slice(0, STEP);
    }),
    list: operation((filter, before, limit) => {
      const ids = findJobs(db, filter).map(({ id }) => id);
      return ids
        .filter((id) => before === null || id < before)
        .reverse()
        .slice(0, limit);
    }),
    count: operation((filter) => {
      const counts = zeroCounts();
      for (const { status } of findJobs(db, filter)) counts[toState(status)]++;
      return counts;
    }),
    stats: operation(() => {
      return {
        now: db.now,
        since,
        enqueued: db.enqueued,
        paused: [...db.paused],
        ...countJobs(db),
      };
    }),
    history: operation(() => ({ now: db.now, hours: structuredClone([...db.history.values()]) })),

    heartbeat: operation(({ round, holding, ...beat }) => {
      const register = () => ({ serial: ++lastSerial, started: db.now, inbox: [] });
      const known = db.workers.get(beat.id) ?? register();
      db.workers.set(beat.id, { ...known, ...beat, lastHeartbeat: db.now });
      for (const lease of findUndeliveredLeases(listLeases(beat.id), { round, holding }))
        endLease(db, lease, { transition: TRANSITIONS.unclaim });
    }),
    inbox: operation((id, done) => {
      const worker = db.workers.get(id);
      if (worker) worker.inbox = worker.inbox.filter((command) => !done.includes(command.id));
      const running = listRunning(id).map((lease) => ({ id: lease.id, claim: lease.claim }));
      return { commands: [...(worker?.inbox ?? [])], running };
    }),
    broadcast: operation((command, ids) => {
      const workers = [...db.workers.values()].filter(({ id }) => ids?.includes(id) ?? true);
      for (const worker of workers) worker.inbox.push(command);
      return workers.length;
    }),
    unregister: operation((id) => {
      for (const lease of listLeases(id))
        endLease(db, lease, { transition: TRANSITIONS.interrupt });
      db.workers.delete(id);
    }),
    rescue: operation((steadyFor) => {
      const lost = [...db.workers.values()].filter(
        ({ lastHeartbeat, missingAfter }) =>
          missingAfter <= steadyFor && db.now - lastHeartbeat > missingAfter,
      );
      const jobs = lost.flatMap(({ id }) => listRunning(id)).length;
      const leases = lost.flatMap(({ id }) => listLeases(id));
      for (const lease of leases.sort(byId)) {
        const losses = db.findLeasedJob(lease)?.losses ?? 0;
        endLease(db, lease, { transition: chooseRescueTransition(losses, lease.maxLosses) });
      }
      for (const { id } of lost) db.workers.delete(id);
      return { workers: lost.length, jobs };
    }),
    workers: operation(() =>
      [...db.workers.values()].reverse().map(({ inbox, ...worker }) => {
        return { ...worker, jobs: listRunning(worker.id).map(({ id }) => id) };
      }),
    ),

    lock: operation((name, owner, duration, limit) => {
      const holds = listLiveLocks().filter((lock) => lock.name === name);
      const own = holds.find((lock) => lock.owner === owner);
      if (!own && holds.length >= limit) return false;
      if (duration === 0) return true;
      db.locks = listLiveLocks().filter((lock) => lock !== own);
      db.locks.push({ name, owner, expires: db.now + duration });
      return true;
    }),
    unlock: operation((name, owner) => {
      const live = listLiveLocks();
      db.locks = live.filter((lock) => lock.name !== name || lock.owner !== (owner ?? lock.owner));
      return live.length - db.locks.length;
    }),
    locks: operation((names) =>
      structuredClone(listLiveLocks().filter(({ name }) => names?.includes(name) ?? true)),
    ),

    schedules: operation((which) => {
      const schedules = [...db.schedules.values()].filter(({ name, nextRun }) => {
        if (which === null || "names" in which) return which?.names.includes(name) ?? true;
        return nextRun !== null && nextRun <= db.now + which.dueWithin;
      });
      return { now: db.now, schedules: structuredClone(schedules) };
    }),
    removeSchedule: operation((name) => db.schedules.delete(name)),
    setPaused: operation((queue, paused) => {
      if (paused) db.paused.add(queue);
      else db.paused.delete(queue);
    }),
    reset: operation((what) => {
      if (what === "all") db = new Tables();
      else db.locks = [];
    }),
    close,
    [Symbol.asyncDispose]: close,
  };
}
