import { type StopOptions, waitForService } from "../actor/index.js";
import { duration, endsWithin, now, readOptions } from "../base/index.js";
import { applyMiddleware, setKnownTasks } from "../job/index.js";
import { broadcast } from "./admin/broadcast.js";
import { reset, setPaused } from "./admin/controls.js";
import { health } from "./admin/health.js";
import { lock, locks, unlock } from "./admin/locks.js";
import { repair } from "./admin/repair.js";
import { history, stats } from "./admin/stats.js";
import { listWorkers } from "./admin/workers.js";
import type { CheckApp, Queue } from "./api.js";
import type { QueueEvent } from "./client/events.js";
import { DEFAULT_STORE, openStore } from "./client/open-store.js";
import { queueClosedError, StoreClient } from "./client/store-client.js";
import { enqueueBatch, findBatch } from "./enqueue/batch.js";
import { enqueueJobs, rejectUnlessInTransaction } from "./enqueue/enqueue.js";
import { Producer } from "./enqueue/producer.js";
import { enqueueWorkflow } from "./enqueue/workflow.js";
import { name as checkName, jobId } from "./format/names.js";
import { readRetry } from "./jobs/mutations.js";
import { readChangeFilter } from "./jobs/queries.js";
import { StoredJobs } from "./jobs/stored-jobs.js";
import { LocalWorkers } from "./local-workers.js";
import { type QueueOptions, readQueueOptions, toSettings } from "./options.js";
import { Schedules } from "./schedules/schedules.js";
import type { InferAppUse } from "./tasks/inference.js";
import { type HandlerWrapper, TaskRegistry } from "./tasks/registry.js";
import type { TaskMap, UntypedTasks } from "./tasks/task.js";
import { loadTracing } from "./tracing.js";

export type { CheckApp, InferAppUse };

/** After the deadline of `close`, writes that are in flight still get this many milliseconds. */
const LAST_WRITES_TIMEOUT = 200;

/** The methods whose generic signatures the implementation cannot match. */
type GenericMethod = "enqueue" | "workflow" | "job" | "batch" | "on";

/**
 * Opens a durable queue, creating or migrating its store. Rejects if the store cannot be reached.
 *
 * @example
 * ```ts
 * import { createQueue } from "jobwarden/queue";
 *
 * const queue = await createQueue({
 *   store: "sqlite:jobs.db",
 *   tasks: { double: (n: number) => n * 2 },
 * });
 * await queue.work();
 * const job = await queue.enqueue("double", 21, { attempts: 3 });
 * console.log(await job.await());
 * await queue.close();
 * ```
 */
export async function createQueue<
  Tasks extends TaskMap<App> = UntypedTasks,
  App = unknown,
  Schemas = unknown,
  Inputs = unknown,
  Given extends keyof QueueOptions = keyof QueueOptions,
  Needed = unknown,
>(
  options?: QueueOptions<Tasks, App, Schemas, Inputs> & InferAppUse<Given, Needed>,
): Promise<CheckApp<Queue<Tasks>, Given, Needed>> {
  return (await openQueue(options)) as CheckApp<Queue<Tasks>, Given, Needed>;
}

/** What the package's other entries change about a queue. */
interface Variations {
  /** For jobwarden/effect, which gives handlers its services. */
  wrapHandler?: HandlerWrapper;
  /** For jobwarden/testing. */
  ignoresTransactions?: boolean;
}

/** `createQueue` without its types. */
export async function openQueue(
  options: object | undefined,
  { wrapHandler, ignoresTransactions }: Variations = {},
): Promise<Queue> {
  const read = readQueueOptions(options);
  const tasks = new TaskRegistry(
    read.tasks,
    (handler) =>
      applyMiddleware(read.middleware ?? [], wrapHandler?.(handler) ?? handler) as typeof handler,
  );
  const { store: given = DEFAULT_STORE, create = true, migrate } = read;
  await loadTracing();
  const store =
    typeof given === "string"
      ? await openStore(given, { create, ...(migrate !== undefined && { migrate }) })
      : given;
  return createApi(
    new StoreClient(store, { ...toSettings(read, store), ignoresTransactions }),
    tasks,
  );
}

/** Implements `Queue`. Values are untyped here: the `Queue` interface ties each to its task. */
function createApi(client: StoreClient, tasks: TaskRegistry): Queue {
  const producer = new Producer(client, tasks);
  const stored = new StoredJobs(client, tasks);
  const schedules = new Schedules(producer);
  const workers = new LocalWorkers(producer, stored, schedules);
  const { queries, mutations } = stored;
  const close = createClose(producer, stored, workers);

  const api = {
    enqueue: (task: string, input?: unknown, options?: unknown) =>
      rejectUnlessInTransaction(options, () =>
        enqueueJobs(producer, stored, { where: "enqueue", task, inputs: [input], options }),
      ).then(([job]) => job),
    enqueueMany: (task, inputs, options) =>
      rejectUnlessInTransaction(options, () =>
        enqueueJobs(producer, stored, { where: "enqueueMany", task, inputs, options }),
      ),
    enqueueBatch: (task, inputs, options) =>
      rejectUnlessInTransaction(options, () =>
        enqueueBatch(producer, stored, { task, inputs, options }),
      ),
    workflow: (build: unknown, options?: unknown) =>
      rejectUnlessInTransaction(options, () => enqueueWorkflow(producer, stored, build, options)),

    job: async (id: string) => stored.find(jobId(id, "job: id")),
    batch: async (id: string) => findBatch(stored, checkName(id, "batch: id")),
    jobs: (filter) => queries.list(filter),
    cancelMany: async (filter, reason) =>
      mutations.cancelMany(readChangeFilter("cancelMany", filter), reason),
    retryMany: async (filter, options) =>
      mutations.retryMany(readChangeFilter("retryMany", filter), readRetry(options)),
    removeMany: async (filter) => mutations.removeMany(readChangeFilter("removeMany", filter)),

    work: (options) => workers.work(options),
    drain: (options) => workers.drain(options),
    runOne: (options) => workers.runOne(options),
    run: (id) => workers.run(id),
    register: (options) => workers.register(options),
    workers: (filter) => listWorkers(client, filter),
    broadcast: (command, args = [], workerIds = undefined) =>
      broadcast(client, command, args, workerIds),

    schedule: (name, options) => schedules.declare(name, options),
    schedules: () => schedules.list(),
    pauseSchedule: (name) => schedules.setPaused(name, true),
    resumeSchedule: (name) => schedules.setPaused(name, false),
    removeSchedule: (name) => schedules.remove(name),

    lock: (name, time, options) => lock(client, name, time, options),
    unlock: (name) => unlock(client, name),
    locks: (filter) => locks(client, filter),

    pause: (queue = "default") => setPaused(client, queue, true),
    resume: (queue = "default") => setPaused(client, queue, false),
    clear: async (queue = "default") =>
      mutations.removeMany({ queues: [checkName(queue, "clear: queue")], states: ["waiting"] }),
    reset: (what) => reset(client, what),
    stats: () => stats(client),
    history: () => history(client),
    repair: () => repair(client),
    health: () => health(client, workers.problems),
    on: (type: QueueEvent["type"], listener: (event: never) => unknown) =>
      client.reporter.events.on<QueueEvent["type"]>(
        type,
        listener as (event: QueueEvent) => unknown,
      ),
    close,
    [Symbol.asyncDispose]: () => close(),
  } satisfies Omit<Queue, GenericMethod> & Record<GenericMethod, unknown>;
  const known = tasks.runnable.map(({ name, queue = "default" }) => ({ task: name, queue }));
  setKnownTasks(api, known);
  return api as Queue;
}

/** Builds `queue.close`: stop the workers, finish the writes in flight, end the waits, close the store. */
function createClose(
  producer: Producer,
  stored: StoredJobs,
  workers: LocalWorkers,
): Queue["close"] {
  const { client } = producer;
  let closed: Promise<void> | undefined;

  async function closeStore(deadline: number): Promise<void> {
    const writes = Promise.all([
      producer.flushed(),
      client.updates.drained,
      client.endings.pending,
    ]);
    await endsWithin(Math.max(deadline - now(), LAST_WRITES_TIMEOUT), writes);
    stored.close(queueClosedError());
    await client.close();
  }

  async function close(options: StopOptions | undefined): Promise<void> {
    const { grace = Number.POSITIVE_INFINITY } = readOptions("close", options, { grace: duration });
    const deadline = now() + grace;
    await workers.stop(grace);
    closed ??= closeStore(deadline);
    return closed;
  }

  return (options) =>
    waitForService(
      "close",
      () => close(options),
      () => workers.blockers(),
    );
}
