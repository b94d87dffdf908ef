import { JobwardenError, now } from "../../../base/index.js";
import { readStatus, type Waiter } from "../../format/worker-status.js";
import type { JobExecutor } from "../execution/executor.js";
import type { WorkerCore } from "../worker.js";
import { WaitGraph } from "./wait-graph.js";

/** Of the jobs that one job waits for, this many are checked. */
const SAMPLE_SIZE = 20;

function toWaiter({ job, task, waits }: JobExecutor): Waiter {
  const limit = Number.isFinite(task.concurrency) ? (task.concurrency as number) : null;
  const awaited = waits?.awaited(SAMPLE_SIZE) ?? [];
  return { id: job.id, task: job.task, limit, awaited, isBlocked: waits?.isBlocked ?? false };
}

function deadlockError(id: number, involved: number[]): JobwardenError {
  const others = involved.filter((other) => other !== id);
  const listed = others.slice(0, 10).join(", ") + (others.length > 10 ? " and more" : "");
  return new JobwardenError(
    "DEADLOCK",
    `Job ${id} waits for a job that cannot end before it does, because of a key, a task's concurrency, ` +
      `a parent or another wait. The other jobs involved: ${listed}`,
  );
}

/** Finds deadlocks among stored jobs, across workers, and fails the waits of this worker's jobs to end them. */
export class DeadlockDetector {
  readonly #worker: WorkerCore;
  readonly #isStalled: () => boolean;
  /** The victims of the last check. A graph is read in several steps and can mislead, so two checks must agree. */
  #suspects = new Set<number>();

  constructor(worker: WorkerCore, isStalled: () => boolean) {
    this.#worker = worker;
    this.#isStalled = isStalled;
  }

  get hasSuspects(): boolean {
    return this.#suspects.size > 0;
  }

  /** Tells the other workers what these jobs wait for, through a heartbeat. Returns whether that has changed. */
  publish(waiting: JobExecutor[]): boolean {
    const worker = this.#worker;
    const waiters = waiting.map(toWaiter);
    if (JSON.stringify(waiters) === JSON.stringify(worker.waiters)) return false;
    worker.waiters = waiters;
    worker.heartbeat.signal.notify();
    return true;
  }

  /** Checks the waits of these jobs. Resolves to the graph that it read, if there were any. */
  async check(waiting: JobExecutor[]): Promise<WaitGraph | undefined> {
    await Promise.all(waiting.map(({ waits }) => waits?.checkBlocked(SAMPLE_SIZE)));
    this.publish(waiting);
    const suspects = this.#suspects;
    this.#suspects = new Set();
    if (waiting.length === 0) return undefined;
    const began = now();
    const ids = waiting.map(({ job }) => job.id);
    const graph = await this.#readGraph(ids);
    const victims = graph.victims(ids);
    for (const { job, waits } of waiting) {
      const involved = victims.get(job.id);
      if (!involved || !waits || waits.changedAt >= began) continue;
      if (suspects.has(job.id)) await waits.rejectAwaited(deadlockError(job.id, involved));
      else this.#suspects.add(job.id);
    }
    return graph;
  }

  /** Most waits are merely long, which a graph of only the first awaited job of each is enough to show. */
  async #readGraph(roots: number[]): Promise<WaitGraph> {
    const { client } = this.#worker;
    const waiters = [...this.#worker.waiters, ...(await this.#readOtherWaiters())];
    const firsts = waiters.map((waiter) => ({ ...waiter, awaited: waiter.awaited.slice(0, 1) }));
    const graph = await new WaitGraph(client, firsts).explore(roots);
    const isEnough = !graph.hasStuck && !this.#isStalled();
    return isEnough ? graph : new WaitGraph(client, waiters).explore(roots);
  }

  async #readOtherWaiters(): Promise<Waiter[]> {
    const workers = await this.#worker.client.once((store) => store.workers());
    return workers.flatMap(({ id, status, jobs }) => {
      if (id === this.#worker.id) return [];
      const running = new Set(jobs);
      return (readStatus(status).internal.waiters ?? []).filter((waiter) => running.has(waiter.id));
    });
  }
}
