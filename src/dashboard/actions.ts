import { JobwardenError, record, text } from "../base/index.js";
import { JOB_STATES } from "../job/index.js";
import type { AnyQueue, JobFilter, StoredJob } from "../queue/index.js";
import { noSuchJob, selectionOf } from "./selection.js";

/** Makes one change, and resolves to how many things it changed. */
type Action = (queue: AnyQueue, body: Record<string, unknown>) => Promise<number>;

const REASON = "Cancelled from the dashboard";

/** Some of the queue's methods answer with a count, some with a flag, and some just succeed. */
const countOf = (answer: unknown) =>
  typeof answer === "number" ? answer : Number(answer !== false);

/** One job, through its handle, which says why it refuses. */
function onJob(change: (job: StoredJob) => Promise<unknown>): Action {
  return async (queue, body) => {
    const id = text(body.id, "id");
    const job = await queue.job(id);
    if (!job) throw noSuchJob(id);
    return countOf(await change(job));
  };
}

function onJobs(change: (queue: AnyQueue, filter: JobFilter) => Promise<number>): Action {
  return async (queue, { filter }) =>
    change(queue, await selectionOf(queue, record(filter, "filter")));
}

function onName(change: (queue: AnyQueue, name: string) => Promise<unknown>): Action {
  return async (queue, { name }) => countOf(await change(queue, text(name, "name")));
}

function command(name: string, ...fields: string[]): Action {
  return async (queue, body) => {
    const worker = text(body.worker, "worker");
    const args = fields.map((field) => body[field]);
    if ((await queue.broadcast(name, args, [worker])) > 0) return 1;
    throw new JobwardenError("NOT_FOUND", `Worker ${worker} has stopped`);
  };
}

/** What the page can do to a queue: `POST api/<name>`. */
export const ACTIONS = {
  "job/retry": onJob((job) => job.retry()),
  "job/cancel": onJob((job) => job.cancel(REASON)),
  "job/remove": onJob((job) => job.remove()),
  "jobs/retry": onJobs((queue, filter) =>
    queue.retryMany({ ...filter, states: filter.states ?? JOB_STATES }),
  ),
  "jobs/cancel": onJobs((queue, filter) => queue.cancelMany(filter, REASON)),
  "jobs/remove": onJobs((queue, filter) => queue.removeMany(filter)),
  "queue/pause": onName((queue, name) => queue.pause(name)),
  "queue/resume": onName((queue, name) => queue.resume(name)),
  "worker/resize": command("jobs", "concurrency"),
  "worker/signal": command("kill", "signal", "job"),
  "worker/stop-job": command("stop", "job"),
  "lock/release": onName((queue, name) => queue.unlock(name)),
  "schedule/pause": onName((queue, name) => queue.pauseSchedule(name)),
  "schedule/resume": onName((queue, name) => queue.resumeSchedule(name)),
  "schedule/remove": onName((queue, name) => queue.removeSchedule(name)),
} satisfies Record<string, Action>;
