import { guarded } from "../base/index.js";
import type { Outcome } from "../job/index.js";
import type { BatchProgress } from "./options.js";
import { PoolJob } from "./pool-job.js";
import type { Scheduler } from "./scheduler.js";
import type { BatchObserver, Submission } from "./submission.js";

/** Counts the ends of a batch's jobs for its `onProgress`. */
export class ProgressCounter implements BatchObserver {
  readonly counts: BatchProgress;
  readonly #onProgress: (progress: BatchProgress) => unknown;

  constructor(total: number | undefined, onProgress: (progress: BatchProgress) => unknown) {
    this.counts = { total, finished: 0, failed: 0, cancelled: 0 };
    this.#onProgress = onProgress;
  }

  jobEnded(job: PoolJob): void {
    this.counts[job.state as Outcome<unknown>["status"]]++;
    guarded(
      () => this.#onProgress({ ...this.counts }),
      (error) => job.report("onProgress threw", error),
    );
  }
}

/** Submits one job for each item: all of them, in order, or none. */
export function submit(
  scheduler: Scheduler,
  submission: Submission,
  items: readonly unknown[],
): PoolJob[] {
  const { caller, options: terms } = submission;
  const jobs: PoolJob[] = new Array(items.length);
  for (let i = 0; i < jobs.length; i++) jobs[i] = new PoolJob(scheduler, submission, items[i]);
  scheduler.refuseIfStopping(caller);
  if (!terms.signal?.aborted) scheduler.refuseIfFull(jobs);
  if (terms.onProgress) submission.observer = new ProgressCounter(jobs.length, terms.onProgress);
  for (let i = 0; i < jobs.length; i++) scheduler.add(jobs[i] as PoolJob);
  scheduler.room.consume(jobs.length);
  const owner = caller && !submission.isFireAndForget ? caller : undefined;
  if (scheduler.events.hasListeners) for (const job of jobs) scheduler.announceAdded(job);
  if (owner || terms.signal) {
    for (const job of jobs) job.proxy.linkTo(owner, terms.link, terms.signal);
  }
  // A stop cancels delayed jobs. Otherwise a job that schedules its own next run would never let it end.
  if (terms.due !== undefined && scheduler.pool.isStopping) scheduler.cancelForStop(jobs);
  scheduler.dispatch();
  return jobs;
}
