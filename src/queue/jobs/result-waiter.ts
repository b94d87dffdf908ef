import { type WaitOptions, waitFor } from "../../actor/index.js";
import { ignore, type Undo } from "../../base/index.js";
import { hasEnded, type Outcome, unwrap } from "../../job/index.js";
import { type JobOutcome, toState } from "../../store/index.js";
import { readOutcomes } from "../client/job-reader.js";
import { jobNotFound } from "../client/refusals.js";
import type { StoreClient } from "../client/store-client.js";
import { toOutcome } from "../format/values.js";
import { JobPoller } from "./job-poller.js";
import { currentMaker } from "./maker.js";

/** Waits for stored jobs to end, whichever process runs them. */
export class ResultWaiter {
  readonly poller: JobPoller<JobOutcome>;
  readonly #client: StoreClient;

  constructor(client: StoreClient) {
    this.#client = client;
    this.poller = new JobPoller(client, async (ids) => {
      const jobs = await readOutcomes(client.once, ids);
      // With no worker running, nobody else would notice that a job has expired.
      if ([...jobs.values()].some((job) => job.overdue)) await client.advance();
      return jobs;
    });
  }

  /** Resolves to the ended jobs, in order. With `untilFailure`, a job that fails or is cancelled resolves it alone. */
  waitForEnds(
    where: string,
    ids: readonly number[],
    options: WaitOptions | undefined,
    untilFailure = false,
  ): Promise<JobOutcome[]> {
    return waitFor<JobOutcome[]>(where, options, (wait) => {
      const progress = currentMaker(this.#client)?.onWait(ids, wait);
      const ended: JobOutcome[] = [];
      let left = ids.length;
      if (left === 0) wait.resolve(ended);
      const subscriptions = ids.map((id, index) => {
        let unwatch: Undo = ignore;
        unwatch = this.poller.watch(id, {
          onPoll(job) {
            if (!job) return wait.reject(jobNotFound(id));
            if (!hasEnded(toState(job.status))) return;
            unwatch();
            progress?.jobEnded(id);
            ended[index] = job;
            if (untilFailure && job.status !== "finished") wait.resolve([job]);
            else if (--left === 0) wait.resolve(ended);
          },
          onError: (error) => wait.reject(error),
        });
        return unwatch;
      });
      return () => {
        progress?.end();
        for (const unwatch of subscriptions) unwatch();
      };
    });
  }

  async outcomes(
    where: string,
    ids: readonly number[],
    options: WaitOptions | undefined,
  ): Promise<Outcome<unknown>[]> {
    const jobs = await this.waitForEnds(where, ids, options);
    return jobs.map((job) => toOutcome(job) as Outcome<unknown>);
  }

  /** The jobs' values, in order. The first to fail or be cancelled rejects it. */
  async values(ids: readonly number[], options: WaitOptions | undefined): Promise<unknown[]> {
    const jobs = await this.waitForEnds("await", ids, options, true);
    return jobs.map((job) => unwrap(toOutcome(job) as Outcome<unknown>));
  }
}
