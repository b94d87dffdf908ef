import { type WaitOptions, waitFor } from "../actor/index.js";
import { invalid, itemsOf } from "../base/index.js";
import type { Job } from "./job.js";
import { JobActor, type Watcher } from "./job-actor.js";

/**
 * The values of all jobs, in the order given. One `timeout` covers the whole wait. The first job to
 * fail or be cancelled rejects it, and the others go on.
 */
export function awaitMany<const Jobs extends readonly Job[]>(
  jobs: Jobs,
  options?: WaitOptions,
): Promise<{ -readonly [Index in keyof Jobs]: Awaited<Jobs[Index]> }>;
export function awaitMany<T>(jobs: Iterable<Job<T>>, options?: WaitOptions): Promise<T[]>;
export function awaitMany(given: Iterable<Job>, options?: WaitOptions): Promise<unknown[]> {
  return waitFor<unknown[]>("awaitMany", options, (wait) => {
    const jobs = itemsOf(given, "awaitMany: jobs").map((job) => {
      if (job instanceof JobActor) return job as JobActor;
      throw invalid("awaitMany: each job", "a job of this process", job);
    });
    // The same job may be listed twice, so count the ones not yet finished from the front.
    let finished = 0;
    let failed = false;
    const advance = () => {
      while (jobs[finished]?.isFinished) finished++;
      if (finished === jobs.length) wait.resolve(jobs.map((job) => job.result));
    };
    const watcher: Watcher = {
      caller: wait.caller,
      jobEnded(job) {
        failed ||= !job.isFinished;
        if (failed) wait.reject(job.error);
        else advance();
      },
    };
    try {
      for (const job of jobs) {
        if (failed) job.markAwaited();
        else job.watch(watcher);
      }
      advance();
    } catch (error) {
      wait.reject(error);
    }
    return () => {
      for (let index = finished; index < jobs.length; index++) jobs[index]?.unwatch(watcher);
    };
  });
}
