import { PoolJob } from "./pool-job.js";
import { ProgressCounter } from "./progress-counter.js";
import type { Scheduler } from "./scheduler.js";
import type { Submission } from "./submission.js";

/**
 * Submits one job for each item: all of them, in order, or none. It serves `perform`, `asyncPerform` and
 * their `Many` forms. `map` and `stream` add their jobs one at a time, in fan-out/fan-out.ts.
 */
export function submit(
  scheduler: Scheduler,
  submission: Submission,
  items: readonly unknown[],
): PoolJob[] {
  const { caller, options } = submission;
  const { signal, onProgress } = options;
  const { reporter } = scheduler;
  const jobs: PoolJob[] = new Array(items.length);
  for (let i = 0; i < jobs.length; i++) jobs[i] = new PoolJob(scheduler, submission, items[i]);

  scheduler.refuseIfStopping(caller);
  if (!signal?.aborted) scheduler.refuseIfFull(jobs);

  if (onProgress) submission.observer = new ProgressCounter(jobs.length, onProgress);
  for (let i = 0; i < jobs.length; i++) scheduler.add(jobs[i] as PoolJob);
  scheduler.room.consume(jobs.length);
  if (reporter.events.hasListeners) for (const job of jobs) reporter.emitEnqueued(job);

  const owner = submission.isFireAndForget ? undefined : caller;
  if (owner || signal) for (const job of jobs) job.proxy.linkTo(owner, options.link, signal);
  // A stop cancels delayed jobs. Otherwise a job that schedules its own next run would never let it end.
  if (options.due !== undefined && reporter.pool.isStopping) scheduler.cancelForStop(jobs);
  scheduler.dispatch();
  return jobs;
}
