import type { WaitOptions } from "../../actor/index.js";
import type { Undo } from "../../base/index.js";
import type { JobEvent, Notes, Outcome } from "../../job/index.js";
import { jobNotFound, refusalError } from "../client/refusals.js";
import { encodeNotes } from "../format/values.js";
import type { JobInfo } from "./job-info.js";
import { sendMessage } from "./messages.js";
import { type RetryOptions, readRetry } from "./mutations.js";
import type { StoredJobs } from "./stored-jobs.js";

/** A handle on a job in the store. It is not thenable. Methods reject with `NOT_FOUND` once it is gone. */
export interface StoredJob<Result = unknown, Input = unknown> {
  readonly id: string;
  readonly task: string;
  /** False if this call added nothing: it found a unique job's duplicate, or looked the job up. */
  readonly isNew: boolean;
  /** Its value, from whichever process runs it. Giving up on the wait leaves the job as it is. */
  await(options?: WaitOptions): Promise<Result>;
  /** How it ended. */
  outcome(options?: WaitOptions): Promise<Outcome<Result>>;
  /** Tells `listener` of the changes that each poll finds, and last of its end. Returns its undo. */
  subscribe(listener: (event: JobEvent<Result>) => unknown): Undo;
  /** Everything that the store has on it. */
  info(): Promise<JobInfo<Result, Input>>;
  /** Its parents that are still stored. */
  parents(): Promise<StoredJob[]>;
  /** Merges fields into its notes; null or undefined removes one. */
  note(fields: Notes): Promise<void>;
  /**
   * Gives it the message that its `ctx.waitFor(name)` waits for, now or later. Resolves to false, and stores
   * nothing, if it already has a message of that name, if the wait has timed out, or if the job has ended.
   */
  send(name: string, value?: unknown): Promise<boolean>;
  /** Cancels it, and the jobs that it made, wherever they run. Resolves to false if it had already ended. */
  cancel(reason?: unknown): Promise<boolean>;
  /**
   * Makes an ended or waiting job run again, with all its attempts. Rejects with `CONFLICT` if it
   * is running.
   */
  retry(options?: RetryOptions): Promise<void>;
  /** Deletes it. Rejects with `CONFLICT` if it is running. */
  remove(): Promise<void>;
}

/** Implements `StoredJob`. */
export class JobHandle implements StoredJob {
  readonly id: string;
  readonly task: string;
  readonly isNew: boolean;
  readonly #stored: StoredJobs;

  constructor(stored: StoredJobs, id: number | string, task: string, isNew: boolean) {
    this.#stored = stored;
    this.id = String(id);
    this.task = task;
    this.isNew = isNew;
  }

  async await(options?: WaitOptions): Promise<unknown> {
    return (await this.#stored.results.values([Number(this.id)], options))[0];
  }

  async outcome(options?: WaitOptions): Promise<Outcome<unknown>> {
    return (
      await this.#stored.results.outcomes("outcome", [Number(this.id)], options)
    )[0] as Outcome<unknown>;
  }

  subscribe(listener: (event: JobEvent) => unknown): Undo {
    return this.#stored.subscriptions.add(Number(this.id), listener);
  }

  async info(): Promise<JobInfo> {
    const [info] = await this.#stored.queries.infos([Number(this.id)]);
    if (!info) throw jobNotFound(Number(this.id));
    return info;
  }

  async parents(): Promise<StoredJob[]> {
    const parents = await this.#stored.queries.infos((await this.info()).parents.map(Number));
    return parents.map(({ id, task }) => this.#stored.handle(id, task));
  }

  async note(fields: Notes): Promise<void> {
    const { client } = this.#stored;
    const id = Number(this.id);
    if (!(await client.update({ id, notes: encodeNotes(fields, client.settings.maxSize) })))
      throw jobNotFound(id);
  }

  send(name: string, value?: unknown): Promise<boolean> {
    return sendMessage(this.#stored.client, Number(this.id), name, value);
  }

  async cancel(reason?: unknown): Promise<boolean> {
    const id = Number(this.id);
    if (await this.#stored.mutations.cancel([id], reason)) return true;
    const [job] = await this.#stored.client.retrying((store) => store.outcomes([id]));
    if (!job) throw jobNotFound(id);
    return false;
  }

  async retry(options?: RetryOptions): Promise<void> {
    const [refusal] = await this.#stored.mutations.retry([Number(this.id)], readRetry(options));
    if (refusal) throw refusalError(`Job ${this.id}`, refusal);
  }

  async remove(): Promise<void> {
    const [refusal] = await this.#stored.mutations.remove([Number(this.id)]);
    if (refusal) throw refusalError(`Job ${this.id}`, refusal);
  }
}
