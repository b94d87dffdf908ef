import type { Caller } from "../actor/index.js";
import { JobwardenError, List, type Place } from "../base/index.js";
import { Attempt } from "../job/index.js";
import type { PoolJob } from "./pool-job.js";
import { Worker } from "./worker.js";

interface Hold {
  /** Handlers of this job that have not returned. An aborted one keeps the key after its job ends. */
  running: number;
  /** A job of this key that the holder, or a descendant, has waited for. */
  stuckOn?: PoolJob;
}

/**
 * The jobs of one key. A job holds the key from its turn until its end, through any backoff. Only
 * one at a time is let into the run queue, so that priority cannot reorder them there.
 */
export class Lane {
  readonly key: string;
  readonly #limit: number;
  readonly #line = new List<PoolJob>();
  readonly #holders = new Map<PoolJob, Hold>();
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

  holds(job: PoolJob): boolean {
    return this.#holders.has(job);
  }

  isRunning(job: PoolJob): boolean {
    return (this.#holders.get(job)?.running ?? 0) > 0;
  }

  join(job: PoolJob): Place {
    return this.#line.push(job);
  }

  /** Gives the key to the next job in line, if it can have it. */
  admit(): PoolJob | undefined {
    if (this.#aboutToStart || this.#holders.size >= this.#limit) return undefined;
    const job = this.#line.shift();
    if (job) this.#holders.set(job, { running: 0 });
    this.#aboutToStart = job;
    return job;
  }

  /** Counts a handler in (1) or out (-1), and takes the key back from a job that is done with it. */
  update(job: PoolJob, change: 1 | 0 | -1): void {
    const hold = this.#holders.get(job);
    if (!hold) return;
    hold.running += change;
    if (this.#aboutToStart === job) this.#aboutToStart = undefined;
    if (job.isDown && hold.running === 0) this.#holders.delete(job);
  }

  /** Throws if `job` needs this key and every holder is, in the end, waiting for such a job. */
  refuseDeadlock(job: PoolJob, waiter: Caller): void {
    if (!job.ticket?.inLane || !(waiter instanceof Attempt)) return;
    let blocksItself = false;
    for (let attempt: Attempt | undefined = waiter; attempt; attempt = attempt.parent) {
      const { host } = attempt;
      if (!(host instanceof Worker) || !host.job || attempt.hasEnded) continue;
      const hold = this.#holders.get(host.job);
      if (hold) hold.stuckOn = job;
      blocksItself ||= hold !== undefined;
      if (host.job.submission?.isFireAndForget) break;
    }
    const holds = [...this.#holders.values()];
    const isStuck = ({ stuckOn }: Hold) => stuckOn === job || stuckOn?.ticket?.inLane;
    if (!blocksItself || holds.length < this.#limit || !holds.every(isStuck)) return;
    const message = `${job.label} needs the key "${this.key}", which is held by a job that is waiting for it`;
    throw new JobwardenError("DEADLOCK", message);
  }
}
