import type { CleanupTracker } from "../../../actor/index.js";
import { JobwardenError, runInScope } from "../../../base/index.js";
import {
  Attempt,
  type AttemptHost,
  type Bridge,
  type Notes,
  type SlotReleaseCause,
  StoredContext,
  type StoredContextJob,
  type StoredFields,
} from "../../../job/index.js";
import type { StoreClient } from "../../client/store-client.js";
import { resolvePolicy } from "../../format/policy.js";
import type { Maker, MakerWait, WaitProgress } from "../../jobs/maker.js";
import type { ExecutorOwner, JobExecutor } from "../execution/executor.js";

/** A job in a call of `runMany`. */
export interface BatchEntry {
  readonly executor: JobExecutor;
  readonly input: unknown;
}

/** How a call tells its batch what has happened. */
interface CallListener {
  /** The outcome is decided. After a timeout or an abort, the handler may still be running. */
  onEnded(failed: boolean, result: unknown): void;
  /** The handler has returned, or has been abandoned. */
  onReleased(): void;
}

/** The name in `ctx` of each bridge method that has another. */
const CONTEXT_NAMES: Record<string, string> = { readStep: "step" };

/** One call of `runMany`. It is an attempt of its own, with one signal and one timeout for all its jobs. */
export class BatchCall implements AttemptHost, StoredContextJob, Maker {
  readonly jobId = null;
  readonly attempt: Attempt;
  readonly entries: BatchEntry[];
  readonly stored: StoredFields;
  readonly #worker: ExecutorOwner;
  readonly #first: JobExecutor;
  readonly #listener: CallListener;

  /** There is at least one entry. */
  constructor(worker: ExecutorOwner, entries: BatchEntry[], listener: CallListener) {
    this.#worker = worker;
    this.entries = entries;
    this.#listener = listener;
    this.#first = (entries[0] as BatchEntry).executor;
    this.attempt = new Attempt(this, this.#first.attempt.number);
    const jobs = entries.map(({ executor: { id, job, task, attempt, bridge } }) => {
      const { attempts } = resolvePolicy(job.policy, task);
      return { id, attempt: attempt.number, attempts, notes: bridge.notes, queue: job.queue };
    });
    this.stored = { ...this.#first.bridge.stored, jobs };
  }

  get id(): string {
    return this.#first.id;
  }

  get client(): StoreClient {
    return this.#worker.client;
  }

  get notes(): Readonly<Notes> {
    return this.#first.bridge.notes;
  }

  get storesResult(): boolean {
    return this.#first.bridge.storesResult;
  }

  get abandonAfter(): number {
    return this.#worker.settings.abandonAfter;
  }

  get cleanup(): CleanupTracker {
    return this.#worker.cleanup;
  }

  /** The jobs that have not been cancelled or taken away since the call began. */
  get liveJobs(): JobExecutor[] {
    return this.entries.map(({ executor }) => executor).filter(({ attempt }) => !attempt.hasEnded);
  }

  /** Steps, waits and children belong to one job, so a call that serves many has none. */
  readonly bridge: Bridge = async (method) => {
    if (method !== "forbidRetry") {
      throw new JobwardenError(
        "INVALID",
        `ctx.${CONTEXT_NAMES[method] ?? method} cannot be used in runMany`,
      );
    }
    if (this.entries.length === 1) this.#first.forbidRetry();
  };

  /** Calls the handler, with the shortest timeout of its jobs. */
  start(): void {
    const { attempt, entries } = this;
    const { task, job, client } = this.#first;
    const timeouts = entries.map(
      ({ executor }) => resolvePolicy(executor.job.policy, task).timeout,
    );
    const ctx = new StoredContext(
      attempt,
      this,
      resolvePolicy(job.policy, task).attempts,
      client.settings.app,
    );
    const inputs = entries.map(({ input }) => input);
    const run = () =>
      attempt.run(
        (_, given) => task.run?.(inputs, given),
        undefined,
        ctx.expose(),
        Math.min(...timeouts),
      );
    runInScope(this.#worker.handlerScope, run, undefined);
  }

  addNotes(fields: Notes): void {
    for (const { bridge } of this.liveJobs) bridge.addNotes(fields);
  }

  setProgress(percent: number): void {
    for (const { bridge } of this.liveJobs) bridge.setProgress(percent);
  }

  onEnqueued(): void {}

  /** The wait holds up every job of the call, so each records it. */
  onWait(ids: readonly number[], wait: MakerWait): WaitProgress {
    const recorded: WaitProgress[] = [];
    const end = () => {
      for (const progress of recorded) progress.end();
    };
    try {
      for (const executor of this.liveJobs) recorded.push(executor.onWait(ids, wait));
    } catch (deadlock) {
      end();
      throw deadlock;
    }
    return {
      jobEnded(id) {
        for (const progress of recorded) progress.jobEnded(id);
      },
      end,
    };
  }

  attemptEnded(failed: boolean, result: unknown): void {
    this.#worker.slots?.unblock(this.#first.slotHolder);
    this.#listener.onEnded(failed, result);
  }

  attemptReleased(cause: SlotReleaseCause): void {
    if (cause === "abandoned") this.#worker.onAbandoned(this);
    this.#listener.onReleased();
  }

  attemptThrewLate(error: unknown): void {
    this.#worker.reportError(
      `The runMany of "${this.stored.task}" threw after it was aborted`,
      error,
    );
  }

  attemptWaits(): void {
    this.#first.attemptWaits();
  }

  attemptResumes(resume: () => void, urgent: boolean): void {
    this.#first.attemptResumes(resume, urgent);
  }
}
