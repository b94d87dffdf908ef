import { callback, decode, hasCode, type Undo } from "../../base/index.js";
import { type JobEvent, toEndEvent } from "../../job/index.js";
import type { JobRecord } from "../../store/index.js";
import { pickFromJobs } from "../client/job-reader.js";
import { jobNotFound } from "../client/refusals.js";
import type { StoreClient } from "../client/store-client.js";
import { decodeFields, toOutcome } from "../format/values.js";
import { JobPoller } from "./job-poller.js";

type Snapshot = Pick<JobRecord, "claims" | "progress" | "notes" | "spent" | "retries">;

/**
 * The events that explain the difference between two polls of a job. Anything that came and went
 * between them is missed.
 */
function* diffEvents(before: Snapshot | undefined, job: JobRecord): Generator<JobEvent> {
  const outcome = toOutcome(job);
  if (outcome && !before) return yield toEndEvent(outcome);
  const failure = job.errors.at(job.status === "failed" && !job.failure ? -2 : -1);
  if (
    before &&
    failure &&
    job.retries > before.retries &&
    failure.attempt > before.spent &&
    job.spent > 0
  ) {
    const delay = Math.max(0, job.runAt - failure.at);
    yield { type: "retrying", attempt: failure.attempt, error: decode(failure.error), delay };
  }
  if (before ? job.claims > before.claims : job.status === "running") {
    const isSpent =
      job.status !== "running" && job.status !== "finished" && job.spent > (before?.spent ?? 0);
    yield { type: "started", attempt: job.spent + (isSpent ? 0 : 1) };
  }
  if (job.progress !== (before?.progress ?? 0)) yield { type: "progress", percent: job.progress };
  if (JSON.stringify(job.notes) !== JSON.stringify(before?.notes ?? []))
    yield { type: "note", notes: decodeFields(job.notes) };
  if (outcome) yield toEndEvent(outcome);
}

/** Tells subscribers what happens to stored jobs, whichever process runs them. */
export class Subscriptions {
  readonly poller: JobPoller<JobRecord>;
  readonly #client: StoreClient;

  constructor(client: StoreClient) {
    this.#client = client;
    this.poller = new JobPoller(client, async (ids) => {
      let hasOverdue = false;
      const jobs = await pickFromJobs(client.once, ids, (job, now) => {
        hasOverdue ||= !job.finished && !job.started && (job.expires ?? now + 1) <= now;
        // No event needs these, and they can be large.
        return { ...job, input: null, steps: [], errors: job.errors.slice(-2) };
      });
      if (hasOverdue) await client.advance();
      return jobs;
    });
  }

  add(id: number, given: (event: JobEvent) => unknown): Undo {
    const listener = callback<typeof given>(given, "subscribe: listener");
    let known: Snapshot | undefined;
    let isSubscribed = true;
    const notify = (event: JobEvent) =>
      isSubscribed &&
      this.#client.reporter.guard(`A subscriber of job ${id}`, () => listener(event));
    const stop = () => {
      isSubscribed = false;
      unwatch();
    };
    const fail = (error: unknown) => {
      // Closing the queue says nothing about the job.
      if (!hasCode(error, "STOPPED")) notify({ type: "failed", error });
      stop();
    };
    const unwatch = this.poller.watch(id, {
      onError: fail,
      onPoll(job) {
        if (!job) return fail(jobNotFound(id));
        for (const event of diffEvents(known, job)) notify(event);
        const { claims, progress, notes, spent, retries } = job;
        known = { claims, progress, notes, spent, retries };
        if (job.finished !== null) stop();
      },
    });
    return stop;
  }
}
