import { currentCaller, type Wait } from "../actor/index.js";
import { isThenable, JobwardenError } from "../base/index.js";
import { Attempt } from "../job/index.js";
import type { Inserted, Insertion, NewJob } from "../store/index.js";
import type { Backend } from "./backend.js";
import { drafter } from "./drafts.js";
import { DroppedDefaults } from "./dropped-defaults.js";
import { labelOf } from "./events.js";
import { InsertionWriter } from "./insertion-writer.js";
import type { JobTerms } from "./options.js";
import { errorOf } from "./refusals.js";
import { type Task, type Tasks, validate } from "./tasks.js";
import { traceEnqueue } from "./tracing.js";

/** The answer to an insertion that was not refused. */
export type Added = Extract<Inserted, { ids: number[] }>;

/** A stored job that is running in this process, and so is the maker of what its handler enqueues. */
export interface Maker {
  readonly producer: Producer;
  readonly jobId: number;
  made(jobs: NewJob[], ids: number[]): void;
  /** Notes a wait for some jobs. Throws `DEADLOCK` if it is plain already that one cannot start. */
  beginWait(ids: readonly number[], wait: JobsWait): OpenWait;
}

/** A running job's wait for other stored jobs. */
export type JobsWait = Pick<Wait<unknown>, "reject" | "isAwaited">;

/** How a `JobsWait` tells its job of its progress. */
export interface OpenWait {
  jobEnded(id: number): void;
  end(): void;
}

/** Jobs that are ready to be written, once their schemas, if async, have passed them. */
export interface Drafts {
  jobs: NewJob[];
  checks: Promise<unknown>[];
}

/** Turns calls into stored jobs. */
export class Producer {
  readonly backend: Backend;
  readonly tasks: Tasks;
  readonly writer: InsertionWriter;
  readonly droppedDefaults: DroppedDefaults;

  constructor(backend: Backend, tasks: Tasks) {
    this.backend = backend;
    this.tasks = tasks;
    this.writer = new InsertionWriter(backend);
    this.droppedDefaults = new DroppedDefaults(backend);
  }

  /** The job of this queue whose handler, or a descendant of it, is the running code. */
  get maker(): Maker | undefined {
    const caller = currentCaller();
    for (
      let attempt = caller instanceof Attempt ? caller : undefined;
      attempt;
      attempt = attempt.parent
    ) {
      const host = attempt.host as Partial<Maker>;
      if (host.producer === this) return host as Maker;
    }
    return undefined;
  }

  /** Checks and encodes the jobs for some inputs, and adds them to `drafts`. */
  draft(
    task: Task,
    inputs: readonly unknown[],
    terms: JobTerms,
    drafts: Drafts = { jobs: [], checks: [] },
  ): Drafts {
    const draft = drafter(task, terms, this.backend.settings.maxSize);
    if (!task.run) this.droppedDefaults.check(task, terms);
    for (let index = 0; index < inputs.length; index++) {
      const what = inputs.length > 1 ? `Input ${index + 1} of ${inputs.length}` : "The input";
      const checked = task.schema && validate(task, inputs[index], what);
      if (isThenable(checked)) {
        // An error later in this loop would leave it unawaited.
        checked.catch(() => {});
        drafts.checks.push(checked);
      }
      drafts.jobs.push(draft(inputs[index], what));
    }
    return drafts;
  }

  /** Writes jobs, all or none. In a transaction on a local store it writes, or throws, before it returns. */
  add(
    { jobs, checks }: Drafts,
    transaction?: object,
    step?: Insertion["step"],
    maker = this.maker,
  ): Promise<Added> {
    const { backend } = this;
    if (checks.length > 0) {
      if (transaction && backend.isLocal) {
        const message = "enqueue: an async schema cannot be checked inside a SQLite transaction";
        throw new JobwardenError("INVALID", message);
      }
      return Promise.all(checks).then(() =>
        this.add({ jobs, checks: [] }, transaction, step, maker),
      );
    }
    if (maker) for (const job of jobs) job.maker = maker.jobId;
    const endSpan = traceEnqueue(jobs);
    const insertion = step ? { jobs, step } : { jobs };
    const accept = (answer: Inserted) => {
      if ("refused" in answer)
        throw errorOf(step && answer.refused === "fenced" ? `Job ${step.id}` : "The job", answer);
      maker?.made(jobs, answer.ids);
      this.announce(jobs, answer);
      // A job that failed at once, for a failed parent, may have children of its own to tell.
      const mayCascade =
        !transaction && jobs.length > 1 && jobs.some((job) => job.parents.length > 0);
      return mayCascade ? backend.settleOrLeave().then(() => answer) : answer;
    };
    let added: Promise<Added>;
    try {
      const answer = transaction
        ? this.#writeIn(transaction, insertion)
        : this.writer.write(insertion);
      added = isThenable(answer) ? answer.then(accept) : Promise.resolve(accept(answer));
    } catch (error) {
      endSpan?.({ error });
      throw error;
    }
    if (endSpan)
      added.then(
        () => endSpan(),
        (error) => endSpan({ error }),
      );
    return added;
  }

  announce(jobs: NewJob[], { ids, existing }: Added): void {
    const { backend } = this;
    backend.hint("ready");
    if (!backend.events.hasListeners) return;
    const skipped = new Set(existing);
    for (const [index, job] of jobs.entries()) {
      if (skipped.has(index)) continue;
      backend.events.emit({ type: "enqueued", job: labelOf({ ...job, id: ids[index] as number }) });
    }
  }

  #writeIn(transaction: object, insertion: Insertion): Inserted | Promise<Inserted> {
    const { store } = this.backend;
    if (store.enqueueIn) return store.enqueueIn(transaction, insertion);
    throw new JobwardenError("INVALID", "enqueue: transaction needs a SQLite or PostgreSQL store");
  }
}
