// The worker of `queue.register`. It has no slots, and claims a job only when `dequeue` is called.
import * as Effect from "effect/Effect";
import {
  abortSignal,
  type Checked,
  decode,
  duration,
  finite,
  JobwardenError,
  listOf,
  now,
  onAbort,
  readOptions,
} from "../../base/index.js";
import { type Outcome, toGivenError, unwrap } from "../../job/index.js";
import { jobId, name } from "../format/names.js";
import type { CustomWorker, DequeuedJob, DequeueOptions } from "./api.js";
import { toClaimableTask } from "./claims/claim-planner.js";
import type { PlannedClaim } from "./claims/claim-tracker.js";
import type { JobExecutor } from "./execution/executor.js";
import { commonLoops } from "./loops/common-loops.js";
import {
  type Fallible,
  fromPromise,
  retryDuringOutage,
  runToPromise,
  subscribe,
} from "./runtime/effects.js";
import { WakeSignal } from "./runtime/wake-signal.js";
import type { WorkerCore } from "./worker.js";

const dequeueChecks = {
  wait: duration,
  signal: abortSignal,
  id: jobId,
  queues: listOf(name),
  minPriority: finite,
};

type CheckedDequeue = Checked<typeof dequeueChecks>;

/** Starts a custom worker. Its claim loop only sends results. */
export async function startCustomWorker(worker: WorkerCore): Promise<CustomWorker> {
  const api = Object.assign(worker, {
    dequeue: async (options?: DequeueOptions) =>
      runToPromise(dequeue(worker, readOptions("dequeue", options, dequeueChecks))),
    unregister: () => worker.stop({ grace: 0 }),
  });
  await worker.start(commonLoops(worker, undefined));
  return api;
}

function planOneClaim({ settings }: WorkerCore, options: CheckedDequeue): PlannedClaim {
  const { id, queues = settings.queues, minPriority } = options;
  return {
    queues,
    strictOrder: settings.strictOrder,
    tasks: settings.tasks.map((task) => toClaimableTask(task, 1)),
    // A store applies `minPriority` only to spare slots.
    count: minPriority === undefined ? 1 : 0,
    spare: minPriority === undefined ? 0 : 1,
    minPriority: minPriority ?? 0,
    suspect: true,
    lenders: [],
    ...(id !== undefined && { only: { id, early: false } }),
  };
}

/** Claims one job, trying for up to `wait`. A claim in flight is never interrupted, since its job would be lost. */
function dequeue(worker: WorkerCore, options: CheckedDequeue): Fallible<DequeuedJob | undefined> {
  const { client } = worker;
  const { wait = 0, signal } = options;
  const deadline = now() + wait;
  const wakeSignal = new WakeSignal();
  const claim = fromPromise(() => worker.exchange(planOneClaim(worker, options)));
  const isEnded = () => worker.isStopping || signal?.aborted;
  const endReason = () => (worker.isStopping ? worker.stoppedError() : signal?.reason);

  return Effect.gen(function* () {
    if (isEnded()) return yield* Effect.failSync(endReason);
    yield* subscribe(() => client.onHint("ready", wakeSignal.notify));
    if (signal) yield* subscribe(() => onAbort(signal, wakeSignal.notify));
    while (!isEnded()) {
      const { claimed, answer } = yield* retryDuringOutage(client, claim);
      const [executor] = claimed;
      if (executor && !isEnded()) return toDequeuedJob(worker, executor);
      executor?.releaseToStore(endReason());
      if (!answer.registered && !worker.isStopping) {
        yield* retryDuringOutage(client, worker.heartbeat.send);
      }
      if (answer.more || !answer.registered || isEnded()) continue;
      const left = deadline - now();
      if (left <= 0) return undefined;
      const pause = wakeSignal.wait(Math.min(left, client.settings.pollInterval));
      yield* Effect.raceFirst(pause, worker.stopping.await);
    }
    return yield* Effect.failSync(endReason);
  }).pipe(Effect.scoped);
}

function toDequeuedJob(worker: WorkerCore, executor: JobExecutor): DequeuedJob {
  const { id, task, attempt } = executor;
  const answered = new Promise<boolean>((resolve) => {
    executor.onAnswer = resolve;
  });
  const begin = (onExecuted?: (outcome: Outcome<unknown>) => void) => {
    if (!task.run) throw new JobwardenError("INVALID", `The task "${task.name}" has no handler`);
    if (executor.phase !== "claimed") {
      throw new JobwardenError("CONFLICT", `Job ${id} has already been run or ended`);
    }
    worker.execute(executor, onExecuted);
  };
  const end = async (decide: () => void) => {
    if (executor.phase === "decided") return false;
    decide();
    return answered;
  };
  return {
    id,
    task: task.name,
    attempt: attempt.number,
    get input() {
      return decode(executor.job.input);
    },
    get signal() {
      return attempt.signal;
    },
    get pid() {
      return executor.handlerAttempt.remote?.pid;
    },
    execute: () => new Promise<Outcome<unknown>>(begin).then(unwrap),
    async start() {
      begin();
      await answered;
      return executor.outcome as Outcome<unknown>;
    },
    finish: (result) => end(() => executor.finish(result)),
    fail: (...given) => end(() => executor.fail(toGivenError(executor, given))),
    sendSignal: (signal) => executor.sendSignal(signal),
  };
}
