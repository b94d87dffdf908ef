// A queue under test, with everything that a user has observed of it.
import { createMetrics } from "jobwarden/dashboard";
import { createQueue } from "jobwarden/queue";
// The queue would load this at its first `work`, which takes longer than a step waits.
import "../../../src/queue/worker/index.js";
import { checkStep } from "./checks.js";
import { defineTasks, holdsSlot } from "./handlers.js";
import { RETENTION, randomMix } from "./jobs.js";
import { createRandom } from "./random.js";
import { openWithFakeTime, POLL_INTERVAL } from "./time.js";

const addInputToContext = (input, ctx, next) => next({ ...ctx, inputFromMiddleware: input });

export class Harness {
  /** The actions and observations so far, which are printed when an invariant is violated. */
  trace = [];
  violations = [];
  situations = new Set();
  /** What calls returned and handlers saw during the current step. */
  log = [];
  /** The "finished", "failed" and "cancelled" events of the current step. */
  events = [];
  /** How many times a job has ended, keyed by "<task> <outcome>". */
  endCounts = new Map();
  /** By id, the `info()` of every stored job before and after the current step. */
  before = new Map();
  after = new Map();
  /** The model's record of each job, by id. See job-records.ts. */
  jobs = new Map();
  attempts = [];
  gates = new Set();
  workers = [];
  /** By job id, the worker that last started it. */
  workerByJob = new Map();
  paused = new Set();
  /** The holds that handlers have asked for. */
  holds = [];
  /** By id, the jobs of a task with `batchWait` that a worker has claimed and not yet started. */
  awaitingCall = new Map();
  /** The `time.elapsed` at which the current step began. */
  stepBeganAt = 0;
  /** The last `time.elapsed` at which a job may have left a batch before its call. */
  batchLostJobAt = Number.NEGATIVE_INFINITY;
  /** By task, the job that its unique period remembers, and when that ends. */
  periods = new Map();
  /** By name, each schedule as it was last declared, with its last tick. */
  schedules = new Map();
  /** Numbers the inputs, in the order of their enqueues. */
  serial = 0;
  /** Calls that have not returned. */
  pending = new Set();

  static async open(open, seed) {
    const harness = new Harness();
    harness.random = createRandom(seed);
    harness.mix = randomMix(harness.random);
    harness.hasMiddleware = seed % 2 === 0;
    harness.time = await openWithFakeTime(open);
    harness.clock = harness.time.clock;
    const queue = await createQueue({
      store: harness.time.store,
      tasks: defineTasks(harness),
      middleware: harness.hasMiddleware ? [addInputToContext] : [],
      pollInterval: POLL_INTERVAL,
      retention: RETENTION,
      onError(error) {
        const hasAbandoned = harness.attempts.some((one) => one.isAbandoned && holdsSlot(one));
        if (!hasAbandoned || !/left \d+ aborted handler/.test(error.message))
          harness.fail(`onError got ${error.stack}`);
      },
    });
    queue.on("started", ({ job, worker }) => harness.workerByJob.set(job.id, worker));
    for (const type of ["finished", "failed", "cancelled"])
      queue.on(type, (event) => harness.events.push(event));
    return Object.assign(harness, { queue, metrics: createMetrics({ queue }) });
  }

  fail(promise) {
    this.violations.push(promise);
  }

  markReached(situation) {
    this.situations.add(situation);
  }

  /**
   * Starts `work`, waits until the queue is idle, and checks all invariants. `work` may finish in a
   * later step.
   */
  async step(description, work, options) {
    this.trace.push(description);
    this.stepBeganAt = this.time.elapsed;
    const call = Promise.resolve()
      .then(work)
      .catch((error) => this.fail(`"${description}" rejected with ${error.stack}`))
      .finally(() => this.pending.delete(call));
    this.pending.add(call);
    await this.time.settle(options);
    this.before = this.after;
    this.after = await this.#readJobs();
    this.storedSchedules = this.schedules.size > 0 ? await this.queue.schedules() : [];
    this.#traceChanges();
    checkStep(this);
    this.log = [];
    this.events = [];
  }

  async close() {
    try {
      for (const attempt of this.attempts) attempt.isAbandoned = true;
      const closed = this.queue.close({ grace: 0 });
      for (const { open } of this.gates) open("abort");
      await this.time.settle({ hasDeadline: true });
      await Promise.all([closed, this.metrics.close()]);
    } finally {
      this.time.restore();
    }
  }

  async #readJobs() {
    const infos = [];
    // Reading a job rebuilds each of its stored errors, and capturing their stack traces is slow.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    try {
      for await (const info of this.queue.jobs({ limit: 1000 })) infos.push(info);
    } finally {
      Error.stackTraceLimit = stackTraceLimit;
    }
    return new Map(infos.reverse().map((info) => [info.id, info]));
  }

  #traceChanges() {
    const show = (info) =>
      info ? [info.state, info.waitsFor, info.error?.code].filter(Boolean).join(" ") : "absent";
    for (const { type, attempt, name, id } of this.log) {
      if (attempt && type !== "parents read")
        this.trace.push(`    handler of ${attempt.id}: ${type} ${name ?? id ?? ""}`);
    }
    for (const id of new Set([...this.before.keys(), ...this.after.keys()])) {
      const [was, is] = [show(this.before.get(id)), show(this.after.get(id))];
      if (was !== is) this.trace.push(`    job ${id}: ${was} -> ${is}`);
    }
  }
}
