import type { JobEvent, RunnerEvent } from "../job/index.js";

/** The job that an event is about. */
export interface JobLabel {
  id: string;
  task: string;
  queue: string;
}

/** What a worker adds to the events of its jobs. */
type OfWorker = {
  job: JobLabel;
  /** The worker's id. */
  worker: string;
};

type Of<Type> = Extract<JobEvent, { type: Type }>;

/**
 * Something that this process did to a job, once the store has recorded it. `waited` is the
 * milliseconds from when the job was due to its claim, and `duration` those of the attempt.
 */
export type QueueEvent =
  | { type: "enqueued"; job: JobLabel }
  | (Of<"cancelled"> & { job: JobLabel })
  | (Of<"started"> & OfWorker & { waited: number })
  | (Of<"finished" | "failed" | "retrying"> & OfWorker & { duration: number })
  | (RunnerEvent & { worker: string });

/** Every type of `QueueEvent`. */
export const QUEUE_EVENTS: readonly QueueEvent["type"][] = [
  "enqueued",
  "started",
  "retrying",
  "finished",
  "failed",
  "cancelled",
  "spawn",
  "reap",
];

/** The label of anything that has a job's id, task and queue. */
export function labelOf({
  id,
  task,
  queue,
}: {
  id: number;
  task: string;
  queue: string;
}): JobLabel {
  return { id: String(id), task, queue };
}
