import type { Undo } from "../../base/index.js";
import {
  type Attempt,
  AttemptContext,
  type HandlerHost,
  type RunnerEvent,
  type RunnerId,
} from "../../job/index.js";
import type { ClaimedJob } from "../../store/index.js";
import { type JobLabel, toJobLabel } from "../client/events.js";
import type { StoreClient } from "../client/store-client.js";

/** The parts of `WorkerCore` that this file uses. */
interface RunnerUser {
  readonly id: string;
  readonly client: StoreClient;
  readonly running: Iterable<{ job: ClaimedJob; handlerAttempt: Attempt }>;
}

const toKey = ({ pid, threadId }: RunnerId) => pid ?? threadId;

/**
 * Passes on an isolate's `spawn` and `reap` as events of the queue. Returns the function that ends this.
 *
 * If each runner serves a single job, both events name that job. A runner may be started before its job is
 * known, so `spawn` then waits until the runner is given the job.
 */
export function forwardRunnerEvents(worker: RunnerUser, host: HandlerHost): Undo {
  const emit = (event: RunnerEvent, job?: JobLabel) =>
    worker.client.reporter.events.emit({ ...event, worker: worker.id, ...(job && { job }) });
  if (!host.hasRunnerPerCall) return combine([host.on("spawn", emit), host.on("reap", emit)]);

  const jobs = new Map<number | undefined, JobLabel>();
  const stopAssignments = host.onAssigned(({ pid, threadId }, ctx) => {
    const attempt = AttemptContext.findAttempt(ctx);
    const executor = [...worker.running].find(({ handlerAttempt }) => handlerAttempt === attempt);
    if (!executor) return;
    const job = toJobLabel(executor.job);
    jobs.set(toKey({ pid, threadId }), job);
    emit({ type: "spawn", pid, threadId }, job);
  });
  const stopReaps = host.on("reap", (event) => {
    const job = jobs.get(toKey(event));
    if (jobs.delete(toKey(event))) emit(event, job);
  });
  return combine([stopAssignments, stopReaps]);
}

function combine(undos: Undo[]): Undo {
  return () => {
    for (const undo of undos) undo();
  };
}
