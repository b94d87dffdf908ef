import { ignore, isThenable, JobwardenError } from "../../base/index.js";
import type { Inserted, Insertion, NewJob } from "../../store/index.js";
import { aboutJob } from "../client/events.js";
import { refusalError } from "../client/refusals.js";
import type { StoreClient } from "../client/store-client.js";
import { currentMaker } from "../jobs/maker.js";
import type { CheckedJobOptions } from "../tasks/job-options.js";
import { type Task, type TaskRegistry, validate } from "../tasks/registry.js";
import { traceEnqueue } from "../tracing.js";
import { InsertionWriter } from "./insertion-writer.js";
import { MissingOptionsCheck } from "./missing-options.js";
import { newJobFactory } from "./new-job.js";

/** The store's answer to an insertion that it accepted. */
export type Added = Extract<Inserted, { ids: number[] }>;

/** Encoded jobs that have not been written yet. */
export interface Drafts {
  jobs: NewJob[];
  /** Async schema checks, which must all pass before the jobs are written. */
  checks: Promise<unknown>[];
}

/** Turns inputs into stored jobs in two steps: `draft` checks and encodes them, and `add` writes them. */
export class Producer {
  readonly client: StoreClient;
  readonly tasks: TaskRegistry;
  readonly writer: InsertionWriter;
  readonly #missingOptions: MissingOptionsCheck;

  constructor(client: StoreClient, tasks: TaskRegistry) {
    this.client = client;
    this.tasks = tasks;
    this.writer = new InsertionWriter(client);
    this.#missingOptions = new MissingOptionsCheck(client);
  }

  /** Checks and encodes a job for each input, and appends them to `drafts`. */
  draft(
    task: Task,
    inputs: readonly unknown[],
    options: CheckedJobOptions,
    drafts: Drafts = { jobs: [], checks: [] },
  ): Drafts {
    const toNewJob = newJobFactory(task, options, this.client.settings.maxSize);
    if ((options.unique ?? task.unique)?.period) this.client.requireVersion2("unique with for");
    if (!task.run) this.#missingOptions.check(task, options);
    for (let index = 0; index < inputs.length; index++) {
      const what = inputs.length > 1 ? `Input ${index + 1} of ${inputs.length}` : "The input";
      const checked = task.schema && validate(task, inputs[index], what);
      if (isThenable(checked)) {
        // If a later input throws, nobody awaits this check.
        checked.catch(ignore);
        drafts.checks.push(checked);
      }
      drafts.jobs.push(toNewJob(inputs[index], what));
    }
    return drafts;
  }

  /** Writes jobs, all or none. In a transaction on a local store it writes, or throws, before it returns. */
  add(
    { jobs, checks }: Drafts,
    transaction?: object,
    step?: Insertion["step"],
    maker = currentMaker(this.client),
  ): Promise<Added> {
    const { client } = this;
    if (checks.length > 0) {
      if (transaction && client.isLocal && !client.settings.ignoresTransactions) {
        const message = "enqueue: an async schema cannot be checked inside a SQLite transaction";
        throw new JobwardenError("INVALID", message);
      }
      return Promise.all(checks).then(() =>
        this.add({ jobs, checks: [] }, transaction, step, maker),
      );
    }
    if (maker) for (const job of jobs) job.maker = maker.jobId;
    const onAnswer = (answer: Inserted) => {
      if ("refused" in answer) {
        const subject = step && answer.refused === "fenced" ? `Job ${step.id}` : "The job";
        throw refusalError(subject, answer);
      }
      maker?.onEnqueued(jobs, answer.ids);
      this.notifyEnqueued(jobs, answer);
      // A job whose parent has already failed fails at once, and may take its own children with it.
      const mayCascade =
        !transaction && jobs.length > 1 && jobs.some((job) => job.parents.length > 0);
      return mayCascade ? client.advanceAfterChange().then(() => answer) : answer;
    };
    return traceEnqueue(jobs, () => {
      const answer = this.#write(step ? { jobs, step } : { jobs }, transaction);
      return isThenable(answer) ? answer.then(onAnswer) : Promise.resolve(onAnswer(answer));
    });
  }

  /** Wakes this process's workers, and emits `enqueued` for each job that was not a duplicate. */
  notifyEnqueued(jobs: NewJob[], { ids, existing }: Added): void {
    const { events } = this.client.reporter;
    this.client.hint("ready");
    if (!events.hasListeners) return;
    const duplicates = new Set(existing);
    for (const [index, job] of jobs.entries()) {
      if (duplicates.has(index)) continue;
      events.emit({ type: "enqueued", ...aboutJob({ ...job, id: ids[index] as number }) });
    }
  }

  /** Resolves when every store call that it has begun has been answered. */
  flushed(): Promise<unknown> {
    return Promise.all([this.writer.drained(), this.#missingOptions.pending]);
  }

  #write(insertion: Insertion, transaction: object | undefined): Inserted | Promise<Inserted> {
    if (!transaction) return this.writer.write(insertion);
    const { store } = this.client;
    if (this.client.settings.ignoresTransactions) {
      return store.enqueue([insertion]).then(([answer]) => answer as Inserted);
    }
    if (store.enqueueIn) return store.enqueueIn(transaction, insertion);
    throw new JobwardenError("INVALID", "enqueue: transaction needs a SQLite or PostgreSQL store");
  }
}
