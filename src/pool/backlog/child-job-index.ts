import { List, type ListHandle } from "../../base/index.js";
import type { Attempt } from "../../job/index.js";
import type { PoolJob } from "../pool-job.js";
import type { KeyQueue } from "./key-queue.js";
import { type Queueable, RunQueue } from "./run-queue.js";

/** The waiting jobs that one attempt has submitted. */
class ChildJobs {
  readonly #ready = new RunQueue<Queueable & { job: PoolJob }>();
  readonly #waitingForKey = new Map<KeyQueue<PoolJob>, List<PoolJob>>();

  get firstReady(): PoolJob | undefined {
    return this.#ready.first?.job;
  }

  /** A ready job, whoever submitted it, that holds a key which one of these jobs waits for. */
  get readyKeyHolder(): PoolJob | undefined {
    for (const [{ readyHolder }] of this.#waitingForKey) if (readyHolder) return readyHolder;
    return undefined;
  }

  get isEmpty(): boolean {
    return this.#waitingForKey.size === 0 && !this.firstReady;
  }

  waitsFor(keyQueue: KeyQueue<PoolJob>): boolean {
    return this.#waitingForKey.has(keyQueue);
  }

  addReady(job: PoolJob): ListHandle {
    const entry = { job, priority: job.priority, queueIndex: -1 };
    this.#ready.add(entry);
    return { remove: () => this.#ready.remove(entry) };
  }

  addWaitingForKey(keyQueue: KeyQueue<PoolJob>, job: PoolJob): ListHandle {
    const jobs = this.#waitingForKey.get(keyQueue) ?? new List();
    this.#waitingForKey.set(keyQueue, jobs);
    const handle = jobs.push(job);
    return {
      remove: () => {
        handle.remove();
        if (jobs.size === 0) this.#waitingForKey.delete(keyQueue);
      },
    };
  }

  toArray(): PoolJob[] {
    const keyed = [...this.#waitingForKey.values()].flatMap((jobs) => jobs.toArray());
    return [...this.#ready.toArray().map(({ job }) => job), ...keyed];
  }
}

/**
 * The waiting jobs that other jobs have submitted, by maker: the attempt that submitted them. These are
 * the jobs that may borrow a slot. Delayed jobs are left out until they are due.
 */
export class ChildJobIndex {
  readonly #byMaker = new Map<Attempt, { jobs: ChildJobs; makerWatch: ListHandle }>();
  readonly #onKeyWait: () => void;

  /** `onKeyWait` is called when one of these jobs begins to wait for its key. */
  constructor(onKeyWait: () => void) {
    this.#onKeyWait = onKeyWait;
  }

  /** Adds a job that is ready or waits for its key, if it has a maker. */
  add(job: PoolJob): void {
    const { maker } = job;
    if (!maker) return;
    let entry = this.#byMaker.get(maker);
    if (!entry) {
      const makerWatch = maker.addDependent({ callerEnded: () => this.#reparent(maker) });
      entry = { jobs: new ChildJobs(), makerWatch };
      this.#byMaker.set(maker, entry);
    }
    job.position ??= {};
    const { keyQueue, inKeyQueue } = job.position;
    if (keyQueue && inKeyQueue) {
      job.position.inChildIndex = entry.jobs.addWaitingForKey(keyQueue, job);
      this.#onKeyWait();
    } else job.position.inChildIndex = entry.jobs.addReady(job);
  }

  /**
   * Each maker with its first ready job. With `orKeyHolder`, a maker that has none comes with a ready job
   * that holds a key which its jobs wait for.
   */
  *nextJobs(orKeyHolder: boolean): Generator<[Attempt, PoolJob]> {
    for (const [maker, { jobs, makerWatch }] of this.#byMaker) {
      const job = jobs.firstReady ?? (orKeyHolder ? jobs.readyKeyHolder : undefined);
      if (job) yield [maker, job];
      else if (jobs.isEmpty) {
        makerWatch.remove();
        this.#byMaker.delete(maker);
      }
    }
  }

  /** The makers that have a waiting job or, given a key's queue, a job in that queue. */
  *makers(keyQueue?: KeyQueue<PoolJob>): Generator<Attempt> {
    for (const [maker, { jobs }] of this.#byMaker) {
      if (keyQueue ? jobs.waitsFor(keyQueue) : !jobs.isEmpty) yield maker;
    }
  }

  /** When a maker ends, its jobs move to the nearest ancestor that is still running. */
  #reparent(maker: Attempt): void {
    const jobs = this.#byMaker.get(maker)?.jobs.toArray() ?? [];
    this.#byMaker.delete(maker);
    for (const job of jobs) this.add(job);
  }
}
