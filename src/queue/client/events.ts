import type { EventOf } from "../../base/index.js";
import type { JobEvent, RunnerEvent } from "../../job/index.js";
import type { InputOf, ResultOf, TaskName } from "../tasks/task.js";

/** The job that an event is about. */
export interface JobLabel {
  id: string;
  task: string;
  queue: string;
}

/** What a worker adds to the events of its jobs. */
type WorkerFields = {
  job: JobLabel;
  /** The worker's id. */
  worker: string;
};

type StoreFields = {
  /** Set if the store failed the job, and no attempt did. Then `worker` is empty and `duration` is 0. */
  endedByStore?: true;
};

type JobEventOf<Type> = Extract<JobEvent, { type: Type }>;

/**
 * Something that this process did to a job, once the store has recorded it. `waited` is the
 * milliseconds from when the job was due to its claim, and `duration` those of the attempt.
 * A job that the store ends, such as one that expires, has its event in one process.
 */
export type QueueEvent =
  | { type: "enqueued"; job: JobLabel }
  | (JobEventOf<"cancelled"> & { job: JobLabel })
  | (JobEventOf<"started"> & WorkerFields & { waited: number })
  | (JobEventOf<"finished" | "retrying"> & WorkerFields & { duration: number })
  | (JobEventOf<"failed"> & WorkerFields & { duration: number; input: unknown } & StoreFields)
  | (RunnerEvent & {
      worker: string;
      /** Set if the isolate has `maxJobs: 1`: the job that the runner serves. */
      job?: JobLabel;
    });

/** The fields of a job's event whose types depend on its task. Comparing `task` with a name narrows the others. */
type TaskFields<Tasks, Type> = {
  [Name in TaskName<Tasks>]: { task: Name } & (Type extends "finished"
    ? { value: ResultOf<Tasks[Name]> }
    : Type extends "failed"
      ? { input: InputOf<Tasks[Name]> }
      : unknown);
}[TaskName<Tasks>];

/** What the listener of one type of event gets. */
export type TaskEvent<Tasks, Type> = EventOf<QueueEvent, Type> &
  (Type extends RunnerEvent["type"] ? unknown : TaskFields<Tasks, Type>);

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
export function toJobLabel({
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

/** The fields that every event of a job has. */
export function aboutJob(job: Parameters<typeof toJobLabel>[0]): { job: JobLabel; task: string } {
  return { job: toJobLabel(job), task: job.task };
}
