import { runAs } from "../../../actor/index.js";
import {
  duration,
  type Encoded,
  encodeThrown,
  hasCode,
  JobwardenError,
  readOptions,
  resultRefused,
} from "../../../base/index.js";
import {
  type Attempt,
  type Bridge,
  mergeNotes,
  NO_NOTES,
  type Notes,
  type Outcome,
  type SleepTime,
  type StoredContextJob,
  type StoredFields,
  type TaskBridge,
} from "../../../job/index.js";
import {
  type ClaimedJob,
  type JobOutcome,
  type JobRecord,
  type JobUpdate,
  toState,
} from "../../../store/index.js";
import { readJob, readOutcomes } from "../../client/job-reader.js";
import { claimLostError } from "../../client/refusals.js";
import type { StoreClient } from "../../client/store-client.js";
import type { Producer } from "../../enqueue/producer.js";
import { escapeKey } from "../../format/names.js";
import { decodeFields, decodeResult, encodeNotes } from "../../format/values.js";
import type { Maker } from "../../jobs/maker.js";
import type { StoredJobs } from "../../jobs/stored-jobs.js";
import { jobChecks } from "../../tasks/job-options.js";
import type { Task } from "../../tasks/registry.js";
import type { JobWaits } from "../waits/job-waits.js";
import { DurableWaits } from "./durable-waits.js";
import { ProgressWriter } from "./progress-writer.js";

/** What a bridge needs of the worker. */
export interface BridgeServices {
  readonly client: StoreClient;
  readonly producer: Producer;
  readonly stored: StoredJobs;
  reportError(what: string, error: unknown): void;
}

/** What a bridge needs of the job's executor. */
interface BridgedJob extends Maker {
  readonly jobId: number;
  readonly job: ClaimedJob;
  readonly task: Task;
  readonly attempt: Attempt;
  ensureWaits(): JobWaits;
  forbidRetry(): void;
  snooze(ms: number, reason: unknown, unlessStep?: string): void;
  releaseToStore(reason: unknown): void;
}

function encodedDetail(job: JobOutcome): Encoded {
  return job.failure ? encodeThrown(decodeResult(job)) : job.result;
}

function escapeStepName(name: string): string {
  return escapeKey(name, "The name of a step");
}

/** The worker's side of a stored job's `ctx`: it makes the store calls behind notes, steps, parents and children. */
export class ContextBridge implements StoredContextJob, TaskBridge {
  readonly #worker: BridgeServices;
  readonly #executor: BridgedJob;
  /** The steps that the handler has begun, and whose results have not been stored. */
  #openSteps: Set<string> | undefined = undefined;
  #storedSteps: Promise<Map<string, string>> | undefined = undefined;
  #progressWriter: ProgressWriter | undefined = undefined;
  #waits: DurableWaits | undefined = undefined;
  #notes: Readonly<Notes> | undefined = undefined;

  constructor(worker: BridgeServices, executor: BridgedJob) {
    this.#worker = worker;
    this.#executor = executor;
  }

  get id(): string {
    return String(this.#executor.jobId);
  }

  get stored(): StoredFields {
    const { task, queue } = this.#executor.job;
    return { task, queue };
  }

  get notes(): Readonly<Notes> {
    const { notes } = this.#executor.job;
    this.#notes ??= notes?.length ? decodeFields(notes) : NO_NOTES;
    return this.#notes;
  }

  get storesResult(): boolean {
    return this.#executor.task.host !== undefined;
  }

  get hasOpenSteps(): boolean {
    return (this.#openSteps?.size ?? 0) > 0;
  }

  /** Calls a method of `TaskBridge` by name, for a handler in this thread or another. */
  readonly bridge: Bridge = (method, args, isRemote) => {
    if (isRemote && method === "outcome") this.#executor.ensureWaits().areOpaque = true;
    const call = this[method as keyof TaskBridge] as (...args: unknown[]) => Promise<unknown>;
    return call.apply(this, args);
  };

  addNotes(fields: Notes): void {
    this.#ensureProgressWriter().note(encodeNotes(fields, this.#worker.client.settings.maxSize));
    this.#notes = mergeNotes(this.notes, fields);
  }

  setProgress(percent: number): void {
    this.#ensureProgressWriter().progress(percent);
  }

  /** Writes the remaining notes and progress. Returns undefined if the handler never set any. */
  flushProgress(): Promise<void> | undefined {
    return this.#progressWriter?.flush();
  }

  async parents(): ReturnType<TaskBridge["parents"]> {
    const { parents } = await this.#readJob();
    const found = await readOutcomes(this.#worker.client.retrying, parents);
    return parents
      .flatMap((id) => found.get(id) ?? [])
      .map((job) => ({
        id: String(job.id),
        state: toState(job.status),
        detail: encodedDetail(job),
      }));
  }

  async readStep(name: string): Promise<{ json: Encoded } | undefined> {
    const key = escapeStepName(name);
    // On its first claim a job has no stored steps, which saves the read.
    const json = this.#executor.job.claim === 1 ? undefined : (await this.#readSteps()).get(key);
    if (json !== undefined) return { json };
    this.#openSteps ??= new Set();
    this.#openSteps.add(name);
    return undefined;
  }

  async writeStep(name: string, json: Encoded): Promise<void> {
    try {
      if (!(await this.#storeStep(name, json))) throw this.#releaseLostClaim();
    } catch (error) {
      if (!hasCode(error, "TOO_LARGE") && !hasCode(error, "INVALID")) throw error;
      this.#executor.forbidRetry();
      throw resultRefused(error);
    } finally {
      this.#openSteps?.delete(name);
    }
  }

  async forbidRetry(): Promise<void> {
    this.#executor.forbidRetry();
  }

  async snooze(ms: number): Promise<never> {
    const reason = new JobwardenError("CANCELLED", "The attempt was ended by snooze");
    this.#executor.snooze(ms, reason);
    throw reason;
  }

  async sleep(name: string, time: SleepTime): Promise<void> {
    return this.#ensureWaits().sleep(name, time);
  }

  async waitFor(name: string, timeout: number): Promise<{ json: Encoded }> {
    return { json: await this.#ensureWaits().waitFor(name, timeout) };
  }

  async enqueue(
    name: string,
    task: string,
    inputs: readonly unknown[],
    options: unknown,
  ): Promise<string[]> {
    const executor = this.#executor;
    const { producer } = this.#worker;
    const drafts = producer.draft(
      producer.tasks.get(task),
      inputs,
      readOptions("ctx.enqueue", options, jobChecks),
    );
    const step = { id: executor.job.id, claim: executor.job.claim, name: escapeStepName(name) };
    const { ids } = await producer.add(drafts, undefined, step, executor).catch((error) => {
      throw hasCode(error, "WORKER_LOST") ? this.#releaseLostClaim() : error;
    });
    return ids.map(String);
  }

  async outcome(id: string, options: unknown): ReturnType<TaskBridge["outcome"]> {
    const { attempt } = this.#executor;
    const { timeout } = readOptions("await", options, { timeout: duration });
    const limits = { timeout, signal: attempt.signal };
    // A call from a thread arrives with no caller, and only the attempt's own waits lend its slot.
    const [job] = (await runAs(attempt, () =>
      this.#worker.stored.results.waitForEnds("await", [Number(id)], limits),
    )) as [JobOutcome];
    return { status: job.status as Outcome<unknown>["status"], detail: encodedDetail(job) };
  }

  #ensureWaits(): DurableWaits {
    const { client } = this.#worker;
    const { id, claim } = this.#executor.job;
    this.#waits ??= new DurableWaits(client, {
      id,
      storeStep: async (name, text) => {
        if (!(await client.update({ id, claim, step: [name, text] })))
          throw this.#releaseLostClaim();
      },
      suspend: (ms, reason, unlessStep) => this.#executor.snooze(ms, reason, unlessStep),
    });
    return this.#waits;
  }

  #ensureProgressWriter(): ProgressWriter {
    this.#progressWriter ??= new ProgressWriter(this.#executor.job, (update) =>
      this.#writeProgress(update),
    );
    return this.#progressWriter;
  }

  async #writeProgress(update: JobUpdate): Promise<void> {
    const worker = this.#worker;
    try {
      if (await worker.client.update(update)) worker.stored.subscriptions.poller.refresh(update.id);
      else this.#releaseLostClaim();
    } catch (error) {
      worker.reportError(`The notes or progress of job ${this.id} were not stored`, error);
    }
  }

  #readSteps(): Promise<Map<string, string>> {
    this.#storedSteps ??= this.#readJob().then(
      ({ steps }) => new Map(steps),
      (error) => {
        this.#storedSteps = undefined;
        throw error;
      },
    );
    return this.#storedSteps;
  }

  /** Resolves to false if the claim is no longer valid. */
  async #storeStep(name: string, json: Encoded): Promise<boolean> {
    const { id, claim } = this.#executor.job;
    const { client } = this.#worker;
    const { maxSize } = client.settings;
    if (json !== null && Buffer.byteLength(json) > maxSize) {
      const message = `The result of step "${name}" is larger than the limit of ${maxSize} bytes`;
      throw new JobwardenError("TOO_LARGE", message);
    }
    const step: [string, string] = [escapeStepName(name), json ?? encodeThrown(undefined)];
    if (await client.update({ id, claim, step })) return true;
    // A job that was cancelled and retried by hand, and that nobody has claimed since, can still use the result.
    const [current] = (await client.retrying((store) => store.read([id]))).jobs;
    if (current?.claims === claim && current.started === null) await client.update({ id, step });
    return false;
  }

  async #readJob(): Promise<JobRecord> {
    return (await readJob(this.#worker.client.retrying, this.#executor.jobId)).job;
  }

  /** Aborts the attempt, whose claim the store has refused. Returns the error that says so. */
  #releaseLostClaim(): Error {
    const error = claimLostError(this.id);
    this.#executor.releaseToStore(error);
    return error;
  }
}
