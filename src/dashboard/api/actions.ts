import { JobwardenError, listOf, record, text } from "../../base/index.js";
import { JOB_STATES } from "../../job/index.js";
import type { AnyQueue, JobFilter, StoredJob } from "../../queue/index.js";
import {
  DEFAULT_FAILURE_LIMIT,
  deliverMessage,
  parseJson,
  retryFailureGroup,
} from "../operator/index.js";
import { jobNotFound, parseFilter } from "./job-lookup.js";

type Body = Record<string, unknown>;

/** Makes one change, and resolves to how many jobs, locks or other things it changed. */
type Action = (queue: AnyQueue, body: Body) => Promise<number>;

const CANCEL_REASON = "Cancelled from the dashboard";

/**
 * Some of the queue's methods return a count, some a boolean, and some nothing, which counts as 1.
 */
const toChangedCount = (result: unknown) =>
  typeof result === "number" ? result : Number(result !== false);

/**
 * Changes one job through its handle, which unlike a bulk change throws an error that says why it
 * refused.
 */
function jobAction(change: (job: StoredJob, body: Body) => Promise<unknown>): Action {
  return async (queue, body) => {
    const id = text(body.id, "id");
    const job = await queue.job(id);
    if (!job) throw jobNotFound(id);
    return toChangedCount(await change(job, body));
  };
}

function bulkAction(change: (queue: AnyQueue, filter: JobFilter) => Promise<number>): Action {
  return async (queue, { filter }) =>
    change(queue, await parseFilter(queue, record(filter, "filter")));
}

function namedAction(change: (queue: AnyQueue, name: string) => Promise<unknown>): Action {
  return async (queue, { name }) => toChangedCount(await change(queue, text(name, "name")));
}

function workerCommand(name: string, ...fields: string[]): Action {
  return async (queue, body) => {
    const worker = text(body.worker, "worker");
    const args = fields.map((field) => body[field]);
    if ((await queue.broadcast(name, args, [worker])) > 0) return 1;
    throw new JobwardenError("NOT_FOUND", `Worker ${worker} has stopped`);
  };
}

/** The value comes as the text that was typed, so that a number which JavaScript would round is refused. */
function sendMessage(job: StoredJob, { name, json }: Body): Promise<void> {
  const value = json === undefined ? undefined : parseJson(text(json, "json"), "The message");
  return deliverMessage(job, text(name, "name"), value);
}

/** The page names the jobs that it has counted, so a job that joins the group later is not retried. */
const retryGroup: Action = (queue, body) => {
  const ids = listOf(text)(body.ids, "ids");
  if (ids.length > DEFAULT_FAILURE_LIMIT) {
    throw new JobwardenError("INVALID", `ids must have at most ${DEFAULT_FAILURE_LIMIT} items`);
  }
  return retryFailureGroup(queue, text(body.group, "group"), ids);
};

/** The changes that the page can make to a queue. Each is served as `POST api/<name>`. */
export const ACTIONS = {
  "job/retry": jobAction((job) => job.retry()),
  "job/cancel": jobAction((job) => job.cancel(CANCEL_REASON)),
  "job/remove": jobAction((job) => job.remove()),
  "job/send": jobAction(sendMessage),
  "jobs/retry": bulkAction((queue, filter) =>
    queue.retryMany({ ...filter, states: filter.states ?? JOB_STATES }),
  ),
  "jobs/cancel": bulkAction((queue, filter) => queue.cancelMany(filter, CANCEL_REASON)),
  "jobs/remove": bulkAction((queue, filter) => queue.removeMany(filter)),
  "failures/retry": retryGroup,
  "queue/pause": namedAction((queue, name) => queue.pause(name)),
  "queue/resume": namedAction((queue, name) => queue.resume(name)),
  "worker/resize": workerCommand("jobs", "concurrency"),
  "worker/signal": workerCommand("kill", "signal", "job"),
  "worker/stop-job": workerCommand("stop", "job"),
  "lock/release": namedAction((queue, name) => queue.unlock(name)),
  "schedule/pause": namedAction((queue, name) => queue.pauseSchedule(name)),
  "schedule/resume": namedAction((queue, name) => queue.resumeSchedule(name)),
  "schedule/remove": namedAction((queue, name) => queue.removeSchedule(name)),
} satisfies Record<string, Action>;
