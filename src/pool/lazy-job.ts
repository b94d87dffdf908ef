import { type ContextJob, NO_NOTES, type Notes } from "../job/index.js";
import type { PoolJob } from "./pool-job.js";
import type { Submission, SubmissionObserver } from "./submission.js";

/** The worker that runs a lazy job. */
interface LazyJobWorker {
  /** Takes the real job in place of the lazy one, and attaches to its proxy. */
  attach(job: PoolJob): void;
}

/**
 * Stands in for the job of one item of a `map`, which hands out no handles. Most items finish on their
 * first attempt with nobody looking, and then no job is ever created. Anything that needs the job reads
 * `job`: a failure, a cancellation, a listener, `ctx.id`. From then on it is like any other.
 */
export abstract class LazyJob implements ContextJob {
  readonly submission: Submission;
  readonly payload: unknown;
  readonly index: number | undefined;
  /** Set while its handler runs. */
  worker: LazyJobWorker | undefined = undefined;
  private created: PoolJob | undefined = undefined;

  constructor(submission: Submission, { payload, index }: PoolJob) {
    this.submission = submission;
    this.payload = payload;
    this.index = index;
  }

  /** Creates the real job. It is running if there is a `worker`. Otherwise it only gives a late `ctx.id`. */
  protected abstract create(): PoolJob;
  /** Takes the result, if no job was created. */
  abstract finished(value: unknown): void;

  get job(): PoolJob {
    if (!this.created) {
      this.created = this.create();
      this.worker?.attach(this.created);
    }
    return this.created;
  }

  get id(): string {
    return this.job.id;
  }

  get notes(): Readonly<Notes> {
    return this.created?.notes ?? NO_NOTES;
  }

  addNotes(fields: Notes): void {
    this.job.addNotes(fields);
  }

  setProgress(percent: number): void {
    this.job.setProgress(percent);
  }
}

/** The observer of a submission whose items can run as lazy jobs. */
export interface LazyJobSource extends SubmissionObserver {
  /** Offers a lazy job to run in place of `job`, which is the only ready job and then stays in the backlog. */
  takeLazyJob?(job: PoolJob): LazyJob | undefined;
}
