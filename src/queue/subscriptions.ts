import { callback, decode, hasCode, type Undo } from "../base/index.js";
import { type JobEvent, toEndEvent } from "../job/index.js";
import type { JobRecord } from "../store/index.js";
import type { Backend } from "./backend.js";
import { fieldsOf, outcomeOf } from "./job-info.js";
import { pickFromJobs } from "./job-reader.js";
import { Lookout } from "./lookout.js";
import { missing } from "./refusals.js";

type Known = Pick<JobRecord, "claims" | "progress" | "notes" | "spent" | "retries">;

/** The events that lead from one sight of a job to the next. What came and went between them is not seen. */
function* changes(before: Known | undefined, job: JobRecord): Generator<JobEvent> {
  const outcome = outcomeOf(job);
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
    yield { type: "note", notes: fieldsOf(job.notes) };
  if (outcome) yield toEndEvent(outcome);
}

/** Tells subscribers what happens to stored jobs, whichever process runs them. */
export class Subscriptions {
  readonly lookout: Lookout<JobRecord>;
  readonly #backend: Backend;

  constructor(backend: Backend) {
    this.#backend = backend;
    this.lookout = new Lookout(backend, async (ids) => {
      let hasOverdue = false;
      const jobs = await pickFromJobs(backend.once, ids, (job, now) => {
        hasOverdue ||= !job.finished && !job.started && (job.expires ?? now + 1) <= now;
        // No event needs these, and they can be large.
        return { ...job, input: null, steps: [], errors: job.errors.slice(-2) };
      });
      if (hasOverdue) await backend.settle();
      return jobs;
    });
  }

  add(id: number, given: (event: JobEvent) => unknown): Undo {
    const listener = callback<typeof given>(given, "subscribe: listener");
    let known: Known | undefined;
    let isOn = true;
    const tell = (event: JobEvent) =>
      isOn && this.#backend.guard(`A subscriber of job ${id}`, () => listener(event));
    const stop = () => {
      isOn = false;
      unfollow();
    };
    const fail = (error: unknown) => {
      // Closing the queue says nothing about the job.
      if (!hasCode(error, "STOPPED")) tell({ type: "failed", error });
      stop();
    };
    const unfollow = this.lookout.follow(id, {
      fail,
      see(job) {
        if (!job) return fail(missing(id));
        for (const event of changes(known, job)) tell(event);
        const { claims, progress, notes, spent, retries } = job;
        known = { claims, progress, notes, spent, retries };
        if (job.finished !== null) stop();
      },
    });
    return stop;
  }
}
