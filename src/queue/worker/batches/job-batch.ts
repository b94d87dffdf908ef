import {
  invalid,
  isError,
  isThenable,
  plural,
  RetryAfterError,
  runInScope,
} from "../../../base/index.js";
import type { Attempt } from "../../../job/index.js";
import type { ClaimedJob } from "../../../store/index.js";
import type { Task } from "../../tasks/registry.js";
import type { ExecutorOwner, JobExecutor, SharedCall } from "../execution/executor.js";
import { prepareInput } from "../execution/input.js";
import { isFromStopSignal } from "../execution/stop-signal.js";
import type { WorkerSlotHolder } from "../execution/worker-slots.js";
import { BatchCall, type BatchEntry } from "./batch-call.js";

/** What a batch needs of its worker. */
export interface BatchOwner extends ExecutorOwner {
  execute(executor: JobExecutor): void;
  /** No call of the batch is running, and none will be made. */
  onBatchEnded(batch: JobBatch): void;
}

/**
 * Reads a job's input for one call. Each call gets a new copy, since an earlier call may have changed its own.
 * Gives no entry if the job has ended, or fails now because its input is refused.
 */
async function prepareEntry(executor: JobExecutor): Promise<BatchEntry[]> {
  if (executor.attempt.hasEnded) return [];
  try {
    return [{ executor, input: (await prepareInput(executor)).value }];
  } catch (error) {
    executor.attempt.abort(error);
    return [];
  }
}

/**
 * Jobs of one task that share a slot and a call of `runMany`. Each still has its own executor and attempt,
 * and so its own outcome.
 *
 * A call that throws does not say which input was at fault. So its jobs are split in two halves, and each half
 * gets a call of its own, until the error belongs to a single job.
 */
export class JobBatch implements SharedCall {
  readonly task: Task;
  lender: WorkerSlotHolder | undefined = undefined;
  borrower: WorkerSlotHolder | undefined = undefined;
  readonly #worker: BatchOwner;
  readonly #firstJob: ClaimedJob;
  readonly #executors: JobExecutor[] = [];
  /** Ends the promise that `run` returned for each job. */
  readonly #resolvers = new Map<JobExecutor, (value: unknown) => void>();
  #call: BatchCall | undefined;

  constructor(worker: BatchOwner, first: JobExecutor) {
    this.#worker = worker;
    this.#firstJob = first.job;
    this.task = first.task;
  }

  /**
   * The job that stands for it in the slots. At first that is the job that it was opened for, whose priority
   * and lender decide which slot it may have. During a call it is a job of that call, which lends the slot.
   */
  get job(): ClaimedJob {
    return this.#call?.liveJobs[0]?.job ?? this.#firstJob;
  }

  get attempt(): Attempt | undefined {
    return this.#call?.attempt;
  }

  /** The jobs that have been added and have neither started nor been given back. */
  get waiting(): JobExecutor[] {
    return this.#executors.filter(({ phase }) => phase === "claimed");
  }

  add(executor: JobExecutor): void {
    executor.batch = this;
    this.#executors.push(executor);
  }

  /** Starts the jobs with `execute`, and then calls the handler. */
  start(execute = (executor: JobExecutor) => this.#worker.execute(executor)): void {
    // A listener of `started` may end a later job.
    for (const executor of this.#executors) if (executor.phase === "claimed") execute(executor);
    const decided = runInScope(this.#worker.handlerScope, this.#callUntilDecided, this);
    void decided.then(() => this.#worker.onBatchEnded(this));
  }

  run(executor: JobExecutor): Promise<unknown> {
    return new Promise((resolve) => this.#resolvers.set(executor, resolve));
  }

  /** A call is aborted only when none of its jobs needs it. */
  onJobEnded(executor: JobExecutor, reason: unknown): void {
    const call = this.#call;
    if (!call || call.attempt.hasEnded) return;
    if (!call.entries.some((entry) => entry.executor === executor)) this.#settle(executor);
    else if (call.entries.every((entry) => entry.executor.attempt.hasEnded))
      call.attempt.abort(reason);
  }

  async #callUntilDecided(): Promise<void> {
    const groups = [[...this.#resolvers.keys()]];
    for (let group = groups.pop(); group; group = groups.pop()) {
      const prepared = await Promise.all(group.map(prepareEntry));
      for (const executor of group) if (executor.attempt.hasEnded) this.#settle(executor);
      const entries = prepared.flat().filter(({ executor }) => !executor.attempt.hasEnded);
      const called = entries.map(({ executor }) => executor);
      const results = entries.length > 0 ? await this.#callOnce(entries) : [];
      if (results === undefined) {
        const middle = Math.ceil(called.length / 2);
        groups.push(called.slice(middle), called.slice(0, middle));
      } else
        for (const [index, executor] of called.entries()) this.#settle(executor, results[index]);
      for (const executor of called) if (executor.attempt.hasEnded) this.#settle(executor);
    }
  }

  /** Resolves, once the handler has returned, to each job's result, or to undefined if the jobs are to be split. */
  #callOnce(entries: BatchEntry[]): Promise<unknown[] | undefined> {
    return new Promise((resolve) => {
      let results: unknown[] | undefined;
      this.#call = new BatchCall(this.#worker, entries, {
        onEnded: (failed, result) => {
          results = failed ? this.#onThrown(entries, result) : this.#onReturned(entries, result);
        },
        onReleased: () => resolve(results),
      });
      this.#call.start();
    });
  }

  /** Fails the jobs that have an error as their result. */
  #onReturned(entries: BatchEntry[], returned: unknown): unknown[] {
    if (returned === undefined) return [];
    if (
      Array.isArray(returned) &&
      returned.length === entries.length &&
      !returned.some(isThenable)
    ) {
      for (const [index, { executor }] of entries.entries()) {
        if (isError(returned[index])) executor.attempt.abort(returned[index]);
      }
      return returned;
    }
    const expected = `an array of ${plural(entries.length, "result")} (not of promises), or undefined`;
    const error = invalid(`What runMany of "${this.task.name}" returns`, expected, returned);
    for (const { executor } of entries) {
      // The work has been done, and another attempt would only repeat it.
      executor.forbidRetry();
      executor.attempt.abort(error);
    }
    return [];
  }

  /** Fails the jobs if the error is no single input's fault, or if there is only one. */
  #onThrown(entries: BatchEntry[], error: unknown): unknown[] | undefined {
    const affectsAll =
      error instanceof RetryAfterError ||
      this.task.host?.isReady === false ||
      isFromStopSignal(error);
    if (!affectsAll && entries.length > 1) return undefined;
    const failed = affectsAll ? this.#resolvers.keys() : entries.map(({ executor }) => executor);
    for (const { attempt } of [...failed]) attempt.abort(error);
    return [];
  }

  #settle(executor: JobExecutor, value?: unknown): void {
    this.#resolvers.get(executor)?.(value);
    this.#resolvers.delete(executor);
  }
}
