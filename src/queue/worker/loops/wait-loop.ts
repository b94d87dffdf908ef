import * as Effect from "effect/Effect";
import { now } from "../../../base/index.js";
import type { ClaimPlanner } from "../claims/claim-planner.js";
import { fromPromise } from "../runtime/effects.js";
import type { Loop } from "../runtime/loop-supervisor.js";
import { DeadlockDetector } from "../waits/deadlock-detector.js";
import type { WorkerCore } from "../worker.js";

/** A wait is checked once it has made no progress for this many milliseconds. */
const QUIET_PERIOD = 200;

/** While nothing changes, the time between two checks doubles up to this. */
const MAX_PAUSE = 2000;

/**
 * Checks the jobs that have been waiting for other stored jobs for a while. It fails a wait that is
 * deadlocked and, if no slot is free, lends the waiting jobs' slots to the jobs that they need.
 */
export function waitLoop(worker: WorkerCore, planner: ClaimPlanner | undefined): Loop {
  const detector = new DeadlockDetector(worker, () => planner?.isStalled ?? false);

  return Effect.gen(function* () {
    let pause = QUIET_PERIOD;
    let nextCheck = 0;
    while (true) {
      yield* worker.waitSignal.waitUntil(
        () => worker.waitingJobs.length + worker.waiters.length > 0,
      );
      yield* Effect.sleep(QUIET_PERIOD);
      const quiet = worker.waitingJobs.filter(
        ({ waits }) => waits && now() - waits.changedAt >= QUIET_PERIOD,
      );
      const hasChanged = detector.publish(quiet);
      if (hasChanged || detector.hasSuspects) pause = QUIET_PERIOD;
      else if (now() < nextCheck) continue;
      const graph = yield* fromPromise(() => detector.check(quiet));
      if (graph && planner?.isStalled) yield* fromPromise(() => planner.planLoans(graph));
      nextCheck = now() + pause;
      pause = Math.min(pause * 2, MAX_PAUSE);
    }
  });
}
