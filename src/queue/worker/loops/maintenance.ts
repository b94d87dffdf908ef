// The loops that do not deal with running jobs: firing schedules, pruning, and loading isolated handlers.
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import type { HandlerHost } from "../../../job/index.js";
import { prune } from "../../admin/repair.js";
import type { Schedules } from "../../schedules/schedules.js";
import { fromPromise, subscribe } from "../runtime/effects.js";
import type { Loop, Loops } from "../runtime/loop-supervisor.js";
import { WakeSignal } from "../runtime/wake-signal.js";
import type { WorkerCore } from "../worker.js";

/** A schedule that another process has changed is noticed within this many milliseconds. */
const SCHEDULE_POLL_INTERVAL = 1000;

/** A module that no longer loads is noticed within this many milliseconds. */
const LOAD_POLL_INTERVAL = 250;

/** Enqueues the jobs of the schedules that are due, and sleeps until the next one is. */
export function scheduleLoop({ client }: WorkerCore, schedules: Schedules): Loop {
  return Effect.gen(function* () {
    const changed = new WakeSignal();
    yield* subscribe(() => client.onHint("schedules", changed.notify));
    while (true) {
      const untilNextTick = yield* fromPromise(() => schedules.fire(SCHEDULE_POLL_INTERVAL));
      yield* changed.wait(Math.max(untilNextTick, 1));
    }
  });
}

/** Fails expired jobs and removes old ones, about every `repairInterval`. */
export function pruneLoop({ client, settings }: WorkerCore): Loop {
  // The random part keeps workers that were started together from all pruning at once.
  const jittered = Effect.sync(() => settings.repairInterval * (0.5 + Math.random()));
  return Effect.schedule(
    fromPromise((signal) => prune(client, signal)),
    Schedule.modifyDelay(Schedule.forever, () => jittered),
  );
}

/** A loop for each isolate of the worker's tasks. */
export function isolateLoops(worker: WorkerCore): Loops {
  return Object.fromEntries(
    [...worker.isolates.keys()].map((host, index) => [
      `isolate ${index + 1}`,
      isolateLoop(worker, host),
    ]),
  );
}

/** Keeps a module loaded. Its tasks are not claimed while it is not, so a broken module cannot fail the whole backlog. */
function isolateLoop(worker: WorkerCore, host: HandlerHost): Loop {
  const ensureLoaded = Effect.gen(function* () {
    if (!host.isReady) {
      yield* Effect.tapError(
        fromPromise(() => host.prepare()),
        (loadError) => Effect.sync(() => worker.isolates.set(host, { loadError })),
      );
      worker.claimSignal.notify();
    }
    worker.isolates.set(host, undefined);
  });
  return Effect.repeat(ensureLoaded, Schedule.spaced(LOAD_POLL_INTERVAL));
}
