import { List, type ListHandle } from "../../base/index.js";
import type { JobActor } from "../../job/index.js";
import type { Queueable } from "./run-queue.js";

/**
 * The jobs of one key, in order. A job holds the key from its turn until its end, through any backoff.
 * Only one at a time is let into the run queue, so that priority cannot reorder them there.
 */
export class KeyQueue<Job extends JobActor & Queueable> {
  readonly key: string;
  readonly #limit: number;
  readonly #queued = new List<Job>();
  /** Each holder with its number of running handlers. An aborted handler keeps the key after its job ends. */
  readonly #holders = new Map<Job, number>();
  #aboutToStart: Job | undefined;

  constructor(key: string, limit: number) {
    this.key = key;
    this.#limit = limit;
  }

  get isEmpty(): boolean {
    return this.#holders.size === 0 && this.#queued.size === 0;
  }

  /** How many more jobs of this key could start right now. */
  get vacancies(): number {
    return this.#queued.size > 0 ? 0 : this.#limit - this.#holders.size;
  }

  /** The jobs that are waiting for the key, or for an aborted attempt of their own to return. */
  get waiting(): Job[] {
    const holders = [...this.#holders.keys()].filter((job) => job.state === "waiting");
    return [...this.#queued.toArray(), ...holders];
  }

  /** A holder that needs only a slot to start. */
  get readyHolder(): Job | undefined {
    return [...this.#holders.keys()].find((job) => job.queueIndex >= 0);
  }

  /** The holders, if one of them must end before another job can have the key. */
  get holdersIfFull(): Job[] | undefined {
    return this.#holders.size < this.#limit ? undefined : [...this.#holders.keys()];
  }

  holds(job: Job): boolean {
    return this.#holders.has(job);
  }

  isRunning(job: Job): boolean {
    return (this.#holders.get(job) ?? 0) > 0;
  }

  push(job: Job): ListHandle {
    return this.#queued.push(job);
  }

  /** Gives the key to the next job, if the limit allows it. */
  admit(): Job | undefined {
    if (this.#aboutToStart || this.#holders.size >= this.#limit) return undefined;
    const job = this.#queued.shift();
    if (job) this.#holders.set(job, 0);
    this.#aboutToStart = job;
    return job;
  }

  /** Changes a holder's number of running handlers. An ended job with none left releases the key. */
  countHandlers(job: Job, change: 1 | 0 | -1): void {
    const running = this.#holders.get(job);
    if (running === undefined) return;
    if (this.#aboutToStart === job) this.#aboutToStart = undefined;
    if (job.isDown && running + change === 0) this.#holders.delete(job);
    else this.#holders.set(job, running + change);
  }
}
