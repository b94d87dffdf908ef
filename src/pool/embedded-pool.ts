import type { Caller } from "../actor/index.js";
import type { Checked } from "../base/index.js";
import type { Handler } from "../job/index.js";
import type { PoolStats } from "./api.js";
import type { BatchOptions, poolChecks } from "./options.js";
import type { PoolJob } from "./pool-job.js";
import { Scheduler } from "./scheduler.js";
import { type BatchObserver, type ResolvedOptions, Submission } from "./submission.js";
import type { PoolWorker } from "./worker.js";

export { refuseKeyDeadlock } from "./limits/key-deadlock.js";
export { RoomQueue } from "./limits/room-queue.js";
export { PoolJob } from "./pool-job.js";
export type { BatchObserver, Submission };

/** A submission on terms that were checked once, however many contexts submit on them. */
class Resubmission extends Submission {
  override readonly options: ResolvedOptions;

  constructor({ method: verb, handler, options: terms }: Submission, observer: BatchObserver) {
    super(verb, handler, undefined);
    this.options = terms;
    this.observer = observer;
  }
}

/**
 * A pool with one handler that is part of another service. Its owner decides what it takes in and
 * when it stops, and follows its jobs through an observer, with no promises.
 */
export class EmbeddedPool {
  readonly name: string;
  readonly label: string;
  readonly isStopping: boolean = false;
  readonly scheduler: Scheduler;
  readonly #template: Submission;

  constructor(
    { name, label }: { name: string; label: string },
    limits: Checked<typeof poolChecks>,
    handler: Handler<unknown>,
    options: BatchOptions<unknown>,
  ) {
    this.name = name;
    this.label = label;
    this.scheduler = new Scheduler(this, limits);
    this.#template = new Submission("map", handler, options);
  }

  /** What the jobs made in the current async context share. */
  submission(observer: BatchObserver): Submission {
    return new Resubmission(this.#template, observer);
  }

  add(job: PoolJob): void {
    this.scheduler.add(job);
    this.scheduler.announceAdded(job);
    this.scheduler.dispatch();
  }

  stats(): PoolStats {
    return this.scheduler.stats();
  }

  workers(): PoolWorker[] {
    return this.scheduler.crew.all.filter((worker) => worker.isAlive);
  }

  /** Whether `caller` is one of its attempts, or descends from one. */
  isWithin(caller: Caller | undefined): boolean {
    return this.scheduler.isWithin(caller);
  }

  /** Gives up on aborted handlers and retires the workers. Its jobs must have ended. */
  close(): void {
    this.scheduler.abandonHandlers();
    this.scheduler.close();
  }
}
