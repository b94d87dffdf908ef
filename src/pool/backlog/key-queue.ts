import { List, type ListHandle } from "../../base/index.js";
import type { PoolJob } from "../pool-job.js";

/**
 * The jobs of one key. A job holds the key from its turn until its end, through any backoff. Only
 * one at a time is let into the run queue, so that priority cannot reorder them there.
 */
export class KeyQueue {
  readonly key: string;
  readonly #limit: number;
  readonly #line = new List<PoolJob>();
  /** With how many handlers each has running: an aborted one keeps the key after its job ends. */
  readonly #holders = new Map<PoolJob, number>();
  #aboutToStart: PoolJob | undefined;

  constructor(key: string, limit: number) {
    this.key = key;
    this.#limit = limit;
  }

  get isEmpty(): boolean {
    return this.#holders.size === 0 && this.#line.size === 0;
  }

  /** How many more of its jobs could start right now. */
  get vacancies(): number {
    return this.#line.size > 0 ? 0 : this.#limit - this.#holders.size;
  }

  /** Its jobs that are waiting for the key, or for an aborted attempt of their own to return. */
  get waiting(): PoolJob[] {
    const holders = [...this.#holders.keys()].filter((job) => job.state === "waiting");
    return [...this.#line.toArray(), ...holders];
  }

  /** A holder that needs only a slot to start. */
  get ready(): PoolJob | undefined {
    return [...this.#holders.keys()].find((job) => job.queueIndex >= 0);
  }

  /** The holders, if one of them must end before `job` can have the key. */
  blockersOf(job: PoolJob): PoolJob[] | undefined {
    if (!job.needsKey || this.#holders.size < this.#limit) return undefined;
    return [...this.#holders.keys()];
  }

  holds(job: PoolJob): boolean {
    return this.#holders.has(job);
  }

  isRunning(job: PoolJob): boolean {
    return (this.#holders.get(job) ?? 0) > 0;
  }

  join(job: PoolJob): ListHandle {
    return this.#line.push(job);
  }

  /** Gives the key to the next job in line, if it can have it. */
  admit(): PoolJob | undefined {
    if (this.#aboutToStart || this.#holders.size >= this.#limit) return undefined;
    const job = this.#line.shift();
    if (job) this.#holders.set(job, 0);
    this.#aboutToStart = job;
    return job;
  }

  /** Counts a handler in (1) or out (-1), and takes the key back from a job that is done with it. */
  update(job: PoolJob, change: 1 | 0 | -1): void {
    const running = this.#holders.get(job);
    if (running === undefined) return;
    if (this.#aboutToStart === job) this.#aboutToStart = undefined;
    if (job.isDown && running + change === 0) this.#holders.delete(job);
    else this.#holders.set(job, running + change);
  }
}
