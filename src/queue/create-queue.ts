import { type StopOptions, waitForService } from "../actor/index.js";
import {
  anything,
  type Check,
  callback,
  checkThat,
  duration,
  endsWithin,
  errorMessage,
  flag,
  invalid,
  JobwardenError,
  MAX_SIZE,
  now,
  oneOf,
  period,
  readOptions,
  record,
  toItemArray,
  wholeNumber,
} from "../base/index.js";
import { setKnownTasks } from "../job/index.js";
import type { Store } from "../store/index.js";
import { batchOf, enqueueBatch } from "./batch.js";
import { readRetry } from "./changes.js";
import { readChangeFilter } from "./listing.js";
import { lock, locks, unlock } from "./locks.js";
import { name as checkName, jobId } from "./names.js";
import { DEFAULT_STORE, openStore } from "./open-store.js";
import { enqueueChecks } from "./options.js";
import { assemble, type Parts } from "./parts.js";
import type { Queue, QueueOptions } from "./queue.js";
import { rescue, tidy } from "./repair.js";
import { history, stats } from "./stats.js";
import { JobHandle } from "./stored-job.js";
import type { TaskMap, UntypedTasks } from "./task.js";
import { Tasks as KnownTasks } from "./tasks.js";
import { loadTracing } from "./tracing.js";
import { broadcast } from "./worker/commands.js";
import { roster } from "./worker/roster.js";
import { Staff } from "./worker/staff.js";
import { enqueueWorkflow } from "./workflow.js";

const TWO_DAYS = 2 * 86_400_000;
const HEALTH_TIMEOUT = 5000;

/** Past the deadline of `close`, enqueues that are on their way get this long. */
const LAST_WRITES = 200;

const retention: Check<Parts["backend"]["settings"]["retention"]> = (value, what) => ({
  ...{ finished: TWO_DAYS, cancelled: TWO_DAYS, failed: Number.POSITIVE_INFINITY },
  ...readOptions(what, value, { finished: duration, failed: duration, cancelled: duration }),
});

const queueChecks = {
  store: checkThat<string | Store>(
    "a URL or a Store (await the function that opens it)",
    (value) => typeof value === "string" || typeof (value as Store | null)?.exchange === "function",
  ),
  tasks: record,
  app: anything,
  create: flag,
  maxSize: wholeNumber(1),
  pollInterval: period,
  retryFor: duration,
  retention,
  onError: callback<(error: unknown) => unknown>,
};

/**
 * Rejects with what `work` throws, except in a transaction: a synchronous one would have committed,
 * without its job, before anyone saw the rejection.
 */
function enqueuing<T>(options: unknown, work: () => Promise<T>): Promise<T> {
  try {
    return work();
  } catch (error) {
    if ((options as { transaction?: unknown } | undefined)?.transaction) throw error;
    return Promise.reject(error);
  }
}

function enqueue<T>(
  parts: Parts,
  where: string,
  task: string,
  inputs: Iterable<unknown>,
  options: unknown,
  give: (jobs: JobHandle[]) => T,
): Promise<T> {
  const { producer, tasks } = parts;
  return enqueuing(options, () => {
    const { transaction, ...terms } = readOptions(where, options, enqueueChecks);
    const drafts = producer.draft(tasks.get(task), toItemArray(inputs, `${where}: inputs`), terms);
    return producer
      .add(drafts, transaction)
      .then((added) => give(JobHandle.allOf(parts, drafts.jobs, added)));
  });
}

async function health({ backend }: Parts, staff: Staff): ReturnType<Queue["health"]> {
  const problems = staff.problems;
  const asked = backend
    .once((store) => store.outcomes([0]))
    .catch((error) => problems.unshift(errorMessage(error)));
  if (!(await endsWithin(HEALTH_TIMEOUT, asked))) problems.unshift("The store does not answer");
  return { ok: problems.length === 0, problems: [...problems] };
}

async function shutDown(
  { backend, producer, awaits, subscriptions }: Parts,
  until: number,
): Promise<void> {
  const written = Promise.all([
    producer.writer.drained(),
    producer.droppedDefaults.looking,
    backend.updates.drained,
    backend.endings.taking,
  ]);
  await endsWithin(Math.max(until - now(), LAST_WRITES), written);
  const stopped = new JobwardenError("STOPPED", "The queue is closed");
  awaits.lookout.close(stopped);
  subscriptions.lookout.close(stopped);
  await backend.close();
}

/** A queue's face. Values are untyped inside: the `Queue` interface ties each to its task. */
function faceOf(parts: Parts): Queue {
  const { backend, listing, changes, schedules } = parts;
  const staff = new Staff(parts);
  let closed: Promise<void> | undefined;

  const stopAndClose = async (options: StopOptions | undefined) => {
    const { grace = Number.POSITIVE_INFINITY } = readOptions("close", options, { grace: duration });
    const until = now() + grace;
    await staff.stop(grace);
    closed ??= shutDown(parts, until);
    return closed;
  };
  const close = (options?: StopOptions) =>
    waitForService(
      "close",
      () => stopAndClose(options),
      () => staff.blockers(),
    );
  const setPaused = async (where: string, queue: string, paused: boolean) => {
    checkName(queue, `${where}: queue`);
    await backend.retrying((store) => store.setPaused(queue, paused));
    backend.hint("ready");
  };

  const face = {
    enqueue: (task: string, input?: unknown, options?: unknown) =>
      enqueue(parts, "enqueue", task, [input], options, ([job]) => job),
    enqueueMany: (task, inputs, options) =>
      enqueue(parts, "enqueueMany", task, inputs, options, (jobs) => jobs),
    enqueueBatch: (task, inputs, options) =>
      enqueuing(options, () => enqueueBatch(parts, task, inputs, options)),
    workflow: (build: unknown, options?: unknown) =>
      enqueuing(options, () => enqueueWorkflow(parts, build, options)),

    async job(id: string) {
      const ids = [jobId(id, "job: id")];
      const [job] = (await backend.retrying((store) => store.read(ids))).jobs;
      return job && new JobHandle(parts, job.id, job.task);
    },
    async batch(id: string) {
      const batch = batchOf(parts, checkName(id, "batch: id"));
      return (await batch.progress()).total > 0 ? batch : undefined;
    },
    jobs: (filter) => listing.list(filter),
    cancelMany: async (filter, reason) =>
      changes.cancelMany(readChangeFilter("cancelMany", filter), reason),
    retryMany: async (filter, options) =>
      changes.retryMany(readChangeFilter("retryMany", filter), readRetry(options)),
    removeMany: async (filter) => changes.removeMany(readChangeFilter("removeMany", filter)),

    work: (options) => staff.work(options),
    drain: (options) => staff.drain(options),
    runOne: (options) => staff.runOne(options),
    run: (id) => staff.run(id),
    register: (options) => staff.register(options),
    workers: (filter) => roster(backend, filter),
    broadcast: (command, args = [], workerIds = undefined) =>
      broadcast(backend, command, args, workerIds),

    schedule: (name, options) => schedules.declare(name, options),
    schedules: () => schedules.list(),
    pauseSchedule: (name) => schedules.setPaused(name, true),
    resumeSchedule: (name) => schedules.setPaused(name, false),
    removeSchedule: (name) => schedules.remove(name),

    lock: (name, time, options) => lock(backend, name, time, options),
    unlock: (name) => unlock(backend, name),
    locks: (filter) => locks(backend, filter),

    pause: (queue = "default") => setPaused("pause", queue, true),
    resume: (queue = "default") => setPaused("resume", queue, false),
    clear: async (queue = "default") =>
      changes.removeMany({ queues: [checkName(queue, "clear: queue")], states: ["waiting"] }),
    async reset(what) {
      oneOf(["all", "locks"])(what, "reset: what");
      await backend.change((store) => store.reset(what));
      backend.hint("ended");
    },
    stats: () => stats(backend),
    history: () => history(backend),
    repair: async () => ({
      ...(await rescue(backend, Number.POSITIVE_INFINITY)),
      pruned: await tidy(backend),
    }),
    health: () => health(parts, staff),
    on: (type, listener) => backend.events.on(type, listener),
    close,
    [Symbol.asyncDispose]: () => close(),
  } satisfies Omit<Queue, Untyped> & Record<Untyped, unknown>;
  const known = parts.tasks.runnable.map(({ name, queue = "default" }) => ({ task: name, queue }));
  setKnownTasks(face, known);
  return face as Queue;
}

type Untyped = "enqueue" | "workflow" | "job" | "batch";

/** Opens a durable queue, creating or migrating its store. Rejects if the store cannot be reached. */
export async function createQueue<Tasks extends TaskMap<App> = UntypedTasks, App = unknown>(
  options?: QueueOptions<Tasks, App>,
): Promise<Queue<Tasks>> {
  const read = readOptions("createQueue", options, queueChecks);
  if (options && "store" in options && options.store === undefined) {
    // An environment variable that is not set must not send jobs to a local file unnoticed.
    throw invalid("createQueue: store", "a URL or a Store, or be left out for SQLite", undefined);
  }
  const tasks = new KnownTasks(read.tasks);
  const { store: given = DEFAULT_STORE, create = true } = read;
  await loadTracing();
  const store = typeof given === "string" ? await openStore(given, create) : given;
  const parts = assemble(store, tasks, {
    app: read.app,
    maxSize: read.maxSize ?? MAX_SIZE,
    pollInterval: read.pollInterval ?? (store.isLocal ? 50 : 500),
    retryFor: read.retryFor ?? 30_000,
    retention: read.retention ?? retention({}, "retention"),
    onError: read.onError,
  });
  return faceOf(parts) as unknown as Queue<Tasks>;
}
