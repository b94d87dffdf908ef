import { type WaitOptions, waitFor } from "../../actor/index.js";
import { hasMethods, invalid, printError, toItemArray } from "../../base/index.js";
import { recordFailedItem } from "../failed-item.js";
import type { Job } from "../job.js";
import { JobActor, type Watcher } from "../job-actor.js";

/** Mirrors the end of a job of another copy of jobwarden, which may be any version. */
class ForeignJob extends JobActor {
  constructor(job: Job) {
    super(job.payload);
    job.subscribe((event) => {
      if (event.type === "finished") this.finish(event.value);
      else if (event.type === "failed") this.fail(event.error);
      else if (event.type === "cancelled") this.cancel(event.reason);
    });
  }

  protected ended(): void {}

  protected crashed(): void {}

  report(what: string, error: unknown): void {
    printError(what, error);
  }
}

function toJobActor(job: Job): JobActor {
  if (job instanceof JobActor) return job as JobActor;
  if (hasMethods(job, "then", "subscribe", "finish")) return new ForeignJob(job);
  throw invalid("awaitMany: each job", "a job of this process", job);
}

/**
 * The values of all jobs, in the order given. One `timeout` covers the whole wait. The first job to
 * fail or be cancelled rejects it, and the others go on.
 *
 * @example
 * ```ts
 * import { asyncPerformMany, awaitMany } from "jobwarden";
 *
 * const jobs = asyncPerformMany([1, 2, 3], (n) => n * 2);
 * console.log(await awaitMany(jobs, { timeout: "5s" }));
 * ```
 */
export function awaitMany<const Jobs extends readonly Job[]>(
  jobs: Jobs,
  options?: WaitOptions,
): Promise<{ -readonly [Index in keyof Jobs]: Awaited<Jobs[Index]> }>;
export function awaitMany<T>(jobs: Iterable<Job<T>>, options?: WaitOptions): Promise<T[]>;
export function awaitMany(given: Iterable<Job>, options?: WaitOptions): Promise<unknown[]> {
  return waitFor<unknown[]>("awaitMany", options, (wait) => {
    const jobs = toItemArray(given, "awaitMany: jobs").map(toJobActor);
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
        if (!failed && job.state === "failed") {
          recordFailedItem(job.error, job.payload, jobs.indexOf(job));
        }
        failed ||= !job.isFinished;
        if (failed) wait.reject(job.error);
        else advance();
      },
    };
    wait.dependsOn(() => jobs.slice(finished).flatMap((job) => job.blockers()));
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
