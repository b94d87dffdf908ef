import type { Caller } from "../actor/index.js";
import type { Checked } from "../base/index.js";
import type { Handler } from "../job/index.js";
import type { PoolStats, PoolWorker } from "./api.js";
import type { BatchOptions, poolChecks } from "./options.js";
import type { PoolJob } from "./pool-job.js";
import { Scheduler } from "./scheduler.js";
import { Submission, type SubmissionObserver, type SubmissionSettings } from "./submission.js";

/**
 * A pool with one handler that is part of another service, such as a pipeline's stage. Its owner
 * decides which jobs it accepts and when it stops, and follows the jobs through an observer instead
 * of promises.
 */
export class EmbeddedPool {
  readonly name: string;
  readonly label: string;
  readonly isStopping: boolean = false;
  readonly scheduler: Scheduler;
  /** With its middleware applied. */
  readonly #handler: Handler<unknown>;
  /** Its `defaults` are the job options, checked once. */
  readonly #settings: SubmissionSettings;

  constructor(
    { name, label }: { name: string; label: string },
    limits: Checked<typeof poolChecks>,
    handler: Handler<unknown>,
    options: BatchOptions<unknown>,
  ) {
    this.name = name;
    this.label = label;
    this.scheduler = new Scheduler(this, limits);
    const template = new Submission("map", handler, options, this.scheduler.settings);
    this.#handler = template.handler;
    this.#settings = { defaults: template.options, middleware: undefined };
  }

  /** A submission for jobs that are created in the current async context. */
  submission(observer: SubmissionObserver): Submission {
    const submission = new Submission("map", this.#handler, undefined, this.#settings);
    submission.observer = observer;
    return submission;
  }

  add(job: PoolJob): void {
    this.scheduler.add(job);
    this.scheduler.reporter.emitEnqueued(job);
    this.scheduler.dispatch();
  }

  stats(): PoolStats {
    return this.scheduler.stats();
  }

  workers(): PoolWorker[] {
    return this.scheduler.supervisor.liveWorkers;
  }

  /** Whether `caller` is one of its attempts, or descends from one. */
  isWithin(caller: Caller | undefined): boolean {
    return this.scheduler.isWithin(caller);
  }

  /** Gives up on aborted handlers and retires the workers. Its jobs must have ended. */
  close(): void {
    this.scheduler.supervisor.abandonHandlers();
    this.scheduler.close();
  }
}
