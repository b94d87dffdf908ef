import type { Blocker } from "../actor/index.js";
import { JobwardenError, readOptions } from "../base/index.js";
import { hasEnded, type Outcome } from "../job/index.js";
import { refusalError } from "./client/refusals.js";
import { queueClosedError } from "./client/store-client.js";
import type { Producer } from "./enqueue/producer.js";
import { jobId } from "./format/names.js";
import type { StoredJob } from "./jobs/job-handle.js";
import type { StoredJobs } from "./jobs/stored-jobs.js";
import type { Schedules } from "./schedules/schedules.js";
import type { CustomWorker, Drained, Worker } from "./worker/api.js";
import type { WorkerCore, WorkerKind } from "./worker/index.js";
import { readSettings, registerChecks, type WorkerSettings, workChecks } from "./worker/options.js";

type WorkerModule = typeof import("./worker/index.js");

let workerModule: Promise<WorkerModule> | undefined;

/** The workers of one queue in this process. It creates them, and stops them when the queue closes. */
export class LocalWorkers {
  readonly #producer: Producer;
  readonly #stored: StoredJobs;
  readonly #schedules: Schedules;
  readonly #workers = new Set<WorkerCore>();
  #isClosing = false;

  constructor(producer: Producer, stored: StoredJobs, schedules: Schedules) {
    this.#producer = producer;
    this.#stored = stored;
    this.#schedules = schedules;
  }

  /** For `health`: what keeps each worker from claiming jobs. */
  get problems(): string[] {
    return [...this.#workers].flatMap((worker) => worker.problem ?? []);
  }

  async work(options: unknown): Promise<Worker> {
    const settings = readSettings("work", options, this.#producer.tasks);
    const { worker, module } = await this.#create("background", settings);
    return module.startBackgroundWorker(worker, this.#schedules);
  }

  async register(options: unknown): Promise<CustomWorker> {
    const settings = readSettings("register", options, this.#producer.tasks, false);
    const { worker, module } = await this.#create("custom", settings);
    return module.startCustomWorker(worker);
  }

  async drain(options: object | undefined): Promise<Drained> {
    const { concurrency = 1 } = readOptions("drain", options, workChecks);
    if (concurrency === 0) {
      throw new JobwardenError("INVALID", "drain: concurrency must be at least 1");
    }
    const settings = readSettings("drain", { ...options, concurrency }, this.#producer.tasks);
    const { worker, module } = await this.#create("drain", settings);
    return module.drainQueue(worker, this.#schedules);
  }

  async runOne(
    options: object | undefined,
  ): Promise<{ job: StoredJob; outcome: Outcome<unknown> } | undefined> {
    readOptions("runOne", options, registerChecks);
    const settings = readSettings("runOne", options, this.#producer.tasks);
    const { worker, module } = await this.#create("oneJob", settings);
    return module.runNextJob(worker);
  }

  async run(given: unknown): Promise<Outcome<unknown>> {
    const { tasks } = this.#producer;
    const job = this.#stored.handle(jobId(given, "run: id"), "");
    const { task, state, queue } = await job.info();
    if (state === "running") throw refusalError(`Job ${job.id}`, { refused: "running" });
    if (!tasks.find(task)?.run) {
      throw new JobwardenError("INVALID", `run: the task "${task}" has no handler here`);
    }
    const queues = [queue, ...readSettings("run", undefined, tasks).queues];
    const { worker, module } = await this.#create("oneJob", readSettings("run", { queues }, tasks));
    return module.runGivenJob(worker, job, hasEnded(state));
  }

  /** For deadlock checks: the handlers that the workers are running. */
  blockers(): Blocker[] {
    return [...this.#workers].flatMap((worker) => worker.blockers());
  }

  /** Stops every worker, and refuses to create more. */
  async stop(grace: number): Promise<void> {
    this.#isClosing = true;
    const stop = async (worker: WorkerCore) => {
      await worker.shutDown(grace);
      await worker.unregistered;
    };
    await Promise.all([...this.#workers].map(stop));
  }

  async #create(kind: WorkerKind, settings: WorkerSettings) {
    // The worker is built on Effect, which takes longer to load than the rest of jobwarden.
    // A process that only enqueues never loads it.
    workerModule ??= import("./worker/index.js");
    const module = await workerModule;
    if (this.#isClosing) throw queueClosedError();
    const worker = new module.WorkerCore(kind, settings, this.#producer, this.#stored);
    this.#workers.add(worker);
    worker.onDown(() => void worker.unregistered.then(() => this.#workers.delete(worker)));
    return { worker, module };
  }
}
