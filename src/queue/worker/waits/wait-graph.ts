import { inChunks } from "../../../base/index.js";
import { hasEnded } from "../../../job/index.js";
import { type JobRecord, toState } from "../../../store/index.js";
import { pickFromJobs } from "../../client/job-reader.js";
import type { StoreClient } from "../../client/store-client.js";
import type { Waiter } from "../../format/worker-status.js";

/** A job that could be claimed now. */
export type ReadyJob = Pick<JobRecord, "id" | "task" | "queue" | "maker">;

/** What a job waits for. The job is stuck if at least `count` of these jobs are stuck. */
interface Obstacle {
  jobs: number[];
  count: number;
}

type JobNode = ReadyJob & Pick<JobRecord, "status" | "parents" | "key"> & { mayExpire: boolean };

/** The most jobs that one graph reads. Those beyond are taken to be making progress. */
const MAX_JOBS = 2000;

/** The `count` of an obstacle that never stops a job for good. */
const NEVER = Number.POSITIVE_INFINITY;

function toNode(job: JobRecord): JobNode {
  const { id, task, queue, maker, status, parents, key, expires, started } = job;
  const mayExpire = expires !== null && started === null;
  return { id, task, queue, maker, status, parents, key, mayExpire };
}

/** The ids that can be reached from `start` in one step or more. */
function reachable(start: number, next: (id: number) => Iterable<number>): Set<number> {
  const found = new Set(next(start));
  for (const id of found) for (const other of next(id)) found.add(other);
  return found;
}

/** Who waits for whom, among running jobs and the jobs that they wait for, across all workers. */
export class WaitGraph {
  readonly #client: StoreClient;
  readonly #waiters: Map<number, Waiter>;
  readonly #nodes = new Map<number, JobNode>();
  readonly #obstacles = new Map<number, Obstacle[]>();
  readonly #holders = new Map<string, number[]>();

  constructor(client: StoreClient, waiters: Waiter[]) {
    this.#client = client;
    this.#waiters = new Map(waiters.map((waiter) => [waiter.id, waiter]));
  }

  /** Reads these jobs from the store, and every job that they depend on. */
  async explore(roots: number[]): Promise<this> {
    const visited = new Set(roots);
    for (let level = roots; level.length > 0 && visited.size <= MAX_JOBS; ) {
      const unread = level.filter((id) => !this.#waiters.has(id));
      const read = await pickFromJobs(this.#client.once, unread, toNode);
      for (const [id, node] of read) this.#nodes.set(id, node);
      for (const id of level) this.#obstacles.set(id, await this.#findObstacles(id));
      level = [...new Set(level.flatMap((id) => this.#dependencies(id)))].filter(
        (id) => !visited.has(id),
      );
      for (const id of level) visited.add(id);
    }
    return this;
  }

  /** Whether any of the jobs can never go on. */
  get hasStuck(): boolean {
    return this.#findStuck().size > 0;
  }

  /** The ready jobs that a job depends on, nearest first. */
  readyFor(id: number): ReadyJob[] {
    return [...reachable(id, (from) => this.#dependencies(from))].flatMap((other) => {
      const node = this.#nodes.get(other);
      return node?.status === "ready" ? node : [];
    });
  }

  /**
   * The candidates whose waits must fail, each with the jobs that it is deadlocked with. In each
   * cycle the newest job is chosen, so that every worker picks the same one.
   */
  victims(candidates: number[]): Map<number, number[]> {
    const stuck = this.#findStuck();
    const waitsFor = new Map([...stuck].map((id) => [id, this.#stuckDependencies(id, stuck)]));
    const reachFrom = (id: number) => reachable(id, (from) => waitsFor.get(from) ?? []);
    const victims = new Map<number, number[]>();
    for (const id of candidates.filter((candidate) => stuck.has(candidate))) {
      const involved = [...reachFrom(id)];
      const waiters = involved.filter((other) => this.#waiters.has(other));
      const isNewest = waiters.includes(id) && waiters.every((other) => other <= id);
      // If it only waits for a cycle that it is not part of, a job of that cycle is the victim.
      if (isNewest && waiters.every((other) => reachFrom(other).has(id))) victims.set(id, involved);
    }
    return victims;
  }

  /** The largest set of jobs in which each has an obstacle made of the others. */
  #findStuck(): Set<number> {
    const stuck = new Set(this.#obstacles.keys());
    for (let size = -1; size !== stuck.size; ) {
      size = stuck.size;
      for (const id of [...stuck].reverse()) {
        if (this.#stuckDependencies(id, stuck).length === 0) stuck.delete(id);
      }
    }
    return stuck;
  }

  #stuckDependencies(id: number, stuck: Set<number>): number[] {
    return (this.#obstacles.get(id) ?? []).flatMap(({ jobs, count }) => {
      const inTheWay = jobs.filter((other) => stuck.has(other));
      return inTheWay.length >= count ? inTheWay : [];
    });
  }

  #dependencies(id: number): number[] {
    return (this.#obstacles.get(id) ?? []).flatMap(({ jobs }) => jobs);
  }

  async #findObstacles(id: number): Promise<Obstacle[]> {
    const { awaited, isBlocked } = this.#waiters.get(id) ?? {};
    // Any of them may end its wait, as by failing, so it counts as stuck only if all of them are.
    if (awaited) return [{ jobs: awaited, count: isBlocked ? awaited.length : NEVER }];
    const job = this.#nodes.get(id);
    if (!job || toState(job.status) !== "waiting") return [];
    const obstacles = [this.#taskLimitObstacle(job)];
    if (job.status === "blocked") obstacles.push(await this.#parentObstacle(job));
    if (job.status === "parked") obstacles.push(await this.#keyObstacle(job));
    // A job that can expire ends in any case, but the jobs in its way are still worth running.
    return obstacles.map(({ jobs, count }) => ({ jobs, count: job.mayExpire ? NEVER : count }));
  }

  #taskLimitObstacle({ task }: JobNode): Obstacle {
    const holders = [...this.#waiters.values()].filter(
      (waiter) => waiter.task === task && waiter.limit !== null,
    );
    const count = Math.max(1, ...holders.map(({ limit }) => limit ?? 0));
    return { jobs: holders.length >= count ? holders.map(({ id }) => id) : [], count };
  }

  /** Any of its open parents could fail, which would end it, so all have to be stuck. */
  async #parentObstacle({ parents }: JobNode): Promise<Obstacle> {
    const jobs: number[] = [];
    for (const ids of inChunks(parents.slice(0, MAX_JOBS))) {
      const outcomes = await this.#client.once((store) => store.outcomes(ids, 1));
      jobs.push(...outcomes.filter((job) => !hasEnded(toState(job.status))).map((job) => job.id));
    }
    return { jobs, count: parents.length > MAX_JOBS ? NEVER : jobs.length };
  }

  async #keyObstacle({ id, key }: JobNode): Promise<Obstacle> {
    if (!key) return { jobs: [], count: NEVER };
    const holders =
      this.#holders.get(key.name) ??
      (await this.#client.once(async (store) => (await store.keyHolders?.(key.name)) ?? []));
    this.#holders.set(key.name, holders);
    return { jobs: holders.filter((holder) => holder !== id), count: key.concurrency };
  }
}
