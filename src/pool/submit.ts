import type { JobActor } from "../job/index.js";
import { PoolJob } from "./pool-job.js";
import { ProgressCounter } from "./progress-counter.js";
import type { Scheduler } from "./scheduler.js";
import { findSharedJobs } from "./shared-job.js";
import type { Submission } from "./submission.js";

/**
 * Submits one job for each item: all of them, in order, or none. It serves `perform`, `asyncPerform` and
 * their `Many` forms. `map` and `stream` add their jobs one at a time, in fan-out/fan-out.ts.
 */
export function submit(
  scheduler: Scheduler,
  submission: Submission,
  items: readonly unknown[],
): JobActor[] {
  const { caller, options } = submission;
  const { signal, onProgress } = options;
  const { reporter } = scheduler;
  const shared = options.unique && findSharedJobs(scheduler, submission, items);
  const jobs = shared ? shared.newJobs : createJobs(scheduler, submission, items);

  scheduler.refuseIfStopping(caller);
  if (!signal?.aborted) scheduler.refuseIfFull(jobs);

  const progress = onProgress && new ProgressCounter(items.length, onProgress);
  if (!shared) submission.observer = progress;
  const handles = shared ? shared.share(progress) : jobs;
  for (let i = 0; i < jobs.length; i++) scheduler.add(jobs[i] as PoolJob);
  scheduler.room.consume(jobs.length);
  if (reporter.events.hasListeners) for (const job of jobs) reporter.emitEnqueued(job);

  const owner = submission.isFireAndForget ? undefined : caller;
  if (owner || signal) for (const job of handles) job.proxy.linkTo(owner, options.link, signal);
  // A stop cancels delayed jobs. Otherwise a job that schedules its own next run would never let it end.
  if (options.due !== undefined && reporter.pool.isStopping) scheduler.cancelForStop(jobs);
  scheduler.dispatch();
  return handles;
}

function createJobs(
  scheduler: Scheduler,
  submission: Submission,
  items: readonly unknown[],
): PoolJob[] {
  const jobs: PoolJob[] = new Array(items.length);
  const { hasInput } = submission;
  for (let index = 0; index < jobs.length; index++) {
    const job = new PoolJob(scheduler, submission, items[index]);
    if (hasInput) job.index = index;
    jobs[index] = job;
  }
  return jobs;
}
