import {
  callback,
  type Duration,
  decode,
  duration,
  type Encoded,
  encodeResult,
  ignore,
  isCancellation,
  isDate,
  JobwardenError,
  type Resolved,
  readOptions,
  resolveReturned,
  resultRefused,
  text,
  timestamp,
  toItemArray,
} from "../../base/index.js";
import type { Attempt } from "../attempt.js";
import { type JobState, type Outcome, unwrap } from "../job.js";
import { AttemptContext, type BatchedJob, type ContextJob, type StoredFields } from "./context.js";
import type { Bridge } from "./remote.js";

/** A parent of the running job. */
export interface ParentJob<T = unknown> {
  id: string;
  state: JobState;
  /** Its value, if it has finished. */
  result: T | undefined;
  /** Its error or the reason for its cancellation, which only a lax child gets to see. */
  error: unknown;
}

/** A job that the running job has enqueued. While it is waited for, the slot is lent to such jobs. */
export interface ChildJob<T = unknown> {
  readonly id: string;
  /** Its value. Rejects with its error, or with `AWAIT_TIMEOUT`. */
  await(options?: { timeout?: Duration | undefined }): Promise<T>;
  /** How it ended. */
  outcome(options?: { timeout?: Duration | undefined }): Promise<Outcome<T>>;
}

/** How long a sleep is, or when it ends by the store's clock. Both are in milliseconds. */
export type SleepTime = { length: number } | { end: number };

function toSleepTime(time: unknown): SleepTime {
  if (time === undefined)
    throw new JobwardenError(
      "INVALID",
      'sleep takes a name and then a time, as in sleep("rest", "5m")',
    );
  return isDate(time)
    ? { end: timestamp(time, "sleep: time") }
    : { length: duration(time, "sleep: time") };
}

/**
 * The calls that a stored job's context makes to its worker. Values are encoded, so that errors
 * keep their fields across a thread boundary.
 */
export interface TaskBridge {
  parents(): Promise<Array<{ id: string; state: JobState; detail: Encoded }>>;
  readStep(name: string): Promise<{ json: Encoded } | undefined>;
  writeStep(name: string, json: Encoded): Promise<void>;
  /** Work has been done and its result cannot be stored, so another attempt would only repeat it. */
  forbidRetry(): Promise<void>;
  snooze(ms: number): Promise<never>;
  /** Resolves if the sleep is over. Otherwise it ends the attempt, and rejects. */
  sleep(name: string, time: SleepTime): Promise<void>;
  /** Resolves if the message is there. Otherwise it rejects, and ends the attempt unless the time is up. */
  waitFor(name: string, timeout: number): Promise<{ json: Encoded }>;
  enqueue(
    name: string,
    task: string,
    inputs: readonly unknown[],
    options: unknown,
  ): Promise<string[]>;
  outcome(
    id: string,
    options: unknown,
  ): Promise<{ status: Outcome<unknown>["status"]; detail: Encoded }>;
}

/** A stored job, as its context sees it. */
export interface StoredContextJob extends ContextJob {
  readonly stored: StoredFields;
  readonly bridge: Bridge;
}

function toOutcome(status: Outcome<unknown>["status"], detail: unknown): Outcome<unknown> {
  if (status === "finished") return { status, value: detail };
  return status === "failed" ? { status, error: detail } : { status, reason: detail };
}

/** Its id is its only field, so it can be stored, or cross from a thread as another job's parent. */
class ChildJobHandle implements ChildJob {
  readonly id: string;
  readonly #attempt: Attempt;
  readonly #ended: (options: unknown) => ReturnType<TaskBridge["outcome"]>;

  constructor(
    id: string,
    attempt: Attempt,
    ended: (options: unknown) => ReturnType<TaskBridge["outcome"]>,
  ) {
    this.id = id;
    this.#attempt = attempt;
    this.#ended = ended;
  }

  await(options?: unknown): Promise<unknown> {
    return this.#waitFor(options, unwrap);
  }

  outcome(options?: unknown): Promise<Outcome<unknown>> {
    return this.#waitFor(options, (outcome) => outcome);
  }

  #waitFor<T>(options: unknown, convert: (outcome: Outcome<unknown>) => T): Promise<T> {
    const waiting: Promise<T> = this.#ended(options).then(
      ({ status, detail }) => convert(toOutcome(status, decode(detail))),
      (error) => {
        // The end of a failed attempt rejects its waits, also those that its handler never got to await.
        if (this.#attempt.hasEnded) waiting.catch(ignore);
        throw error;
      },
    );
    return waiting;
  }
}

/**
 * The `ctx` of a stored job. It does everything through the bridge, so it works the same in a
 * thread or process.
 */
export class StoredContext extends AttemptContext {
  readonly #attempt: Attempt;
  readonly #app: unknown;
  readonly #job: StoredContextJob;
  #names: Set<string> | undefined = undefined;

  constructor(attempt: Attempt, job: StoredContextJob, attempts: number, app: unknown) {
    super(attempt, job, attempts);
    this.#attempt = attempt;
    this.#job = job;
    this.#app = app;
  }

  get task(): string {
    return this.#job.stored.task;
  }

  get queue(): string {
    return this.#job.stored.queue;
  }

  get jobs(): readonly BatchedJob[] | undefined {
    return this.#job.stored.jobs;
  }

  get app(): unknown {
    return this.#app;
  }

  get parents(): () => Promise<ParentJob[]> {
    return async () =>
      (await this.#call("parents")).map(({ id, state, detail }) => {
        const [result, error] =
          state === "finished" ? [decode(detail)] : [undefined, decode(detail)];
        return { id, state, result, error };
      });
  }

  get step(): <Returned>(name: string, work: () => Returned) => Promise<Resolved<Returned>> {
    return <Returned>(name: string, work: () => Returned) =>
      this.#withUniqueName("step", name, async () => {
        callback(work, "step: work");
        const stored = await this.#call("readStep", name);
        const json = stored
          ? stored.json
          : await this.#attempt.runStep(() => this.#runStep(name, work));
        // The first run gets what a rerun would, not the original object.
        return decode(json) as Resolved<Returned>;
      });
  }

  get snooze(): (time: Duration) => Promise<never> {
    return (time) => {
      const unwinding = this.#call("snooze", duration(time, "snooze"));
      unwinding.catch(ignore);
      return unwinding;
    };
  }

  get sleep(): (name: string, time: Duration | Date) => Promise<void> {
    return (name, time) =>
      this.#wait("sleep", name, () => this.#call("sleep", name, toSleepTime(time)));
  }

  get waitFor(): (name: string, options?: unknown) => Promise<unknown> {
    return (name, options) =>
      this.#wait("waitFor", name, async () => {
        const { timeout = Number.POSITIVE_INFINITY } = readOptions("waitFor", options, {
          timeout: duration,
        });
        return decode((await this.#call("waitFor", name, timeout)).json);
      });
  }

  get enqueue(): (
    name: string,
    task: string,
    input?: unknown,
    options?: unknown,
  ) => Promise<ChildJob> {
    return async (name, task, input, options) =>
      (await this.enqueueMany(name, task, [input], options))[0] as ChildJob;
  }

  get enqueueMany(): (
    name: string,
    task: string,
    inputs: Iterable<unknown>,
    options?: unknown,
  ) => Promise<ChildJob[]> {
    return (name, task, inputs, options) =>
      this.#withUniqueName("enqueue", name, async () => {
        this.signal.throwIfAborted();
        const ids = await this.#call(
          "enqueue",
          name,
          task,
          toItemArray(inputs, "enqueueMany: inputs"),
          options,
        );
        return ids.map(
          (id) =>
            new ChildJobHandle(id, this.#attempt, (limits) => this.#call("outcome", id, limits)),
        );
      });
  }

  async #runStep(name: string, work: () => unknown): Promise<Encoded> {
    this.signal.throwIfAborted();
    const value = await resolveReturned(work(), this.signal);
    let json: Encoded;
    try {
      json = encodeResult(value, `The result of step "${name}"`, Number.POSITIVE_INFINITY);
    } catch (error) {
      await this.#call("forbidRetry");
      throw resultRefused(error);
    }
    await this.#call("writeStep", name, json);
    return json;
  }

  /** The name of a wait stays used even if it times out, since another wait with it would time out at once. */
  #wait<T>(where: string, name: string, wait: () => Promise<T>): Promise<T> {
    const run = async () => {
      this.#useName(where, name, `${where}\t${name}`);
      this.signal.throwIfAborted();
      return wait();
    };
    const waiting: Promise<T> = run().catch((error) => {
      // A wait rejects in order to unwind the handler. That is no error if the handler has not awaited it.
      if (isCancellation(error) || this.#attempt.hasEnded) waiting.catch(ignore);
      throw error;
    });
    return waiting;
  }

  /** Runs `work` under a step name, which is free again if the work fails. */
  async #withUniqueName<T>(where: string, name: string, work: () => Promise<T>): Promise<T> {
    this.#useName(where, name, name);
    try {
      return await work();
    } catch (error) {
      this.#names?.delete(name);
      throw error;
    }
  }

  /** Refuses a name that this attempt has used, as in a loop: it would silently get the first result. */
  #useName(where: string, name: string, entry: string): void {
    text(name, `${where}: name`);
    this.#names ??= new Set();
    if (this.#names.has(entry)) {
      throw new JobwardenError(
        "INVALID",
        `${where}: this attempt has already used the name "${name}"`,
      );
    }
    this.#names.add(entry);
  }

  #call<Method extends keyof TaskBridge>(
    method: Method,
    ...args: Parameters<TaskBridge[Method]>
  ): ReturnType<TaskBridge[Method]> {
    return this.#job.bridge(method, args) as ReturnType<TaskBridge[Method]>;
  }
}
