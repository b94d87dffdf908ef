import * as Effect from "effect/Effect";
import type { ClaimPlanner } from "../claims/claim-planner.js";
import type { PlannedClaim } from "../claims/claim-tracker.js";
import { fromPromise } from "../runtime/effects.js";
import type { Loop } from "../runtime/loop-supervisor.js";
import type { WorkerCore } from "../worker.js";

/** Keeps a store whose `nextDue` is too early from causing a busy loop. */
const MIN_PAUSE = 2;

/**
 * Exchanges with the store, over and over: sends the results of the jobs that have ended, and claims as
 * many jobs as the planner asks for. It sleeps when there is nothing to send and nothing was claimed.
 */
export function claimLoop(worker: WorkerCore, planner: ClaimPlanner | undefined): Loop {
  const { claims, claimSignal } = worker;
  const { pollInterval } = worker.client.settings;

  // One async function, so that an interruption cannot come between a claim and its hand-over.
  async function exchange(claim: PlannedClaim | null) {
    const result = await worker.exchange(claim);
    planner?.onClaimed(result, claim);
    return result;
  }

  return Effect.gen(function* () {
    let pause = 0;
    let storeHasMoreWork = false;
    while (true) {
      yield* claimSignal.wait(pause);
      const claim = planner?.nextClaim() ?? null;
      pause = pollInterval;
      if (!claim && !storeHasMoreWork && !claims.hasReports) {
        claims.clearProblem();
        continue;
      }
      const { answer, claimed } = yield* fromPromise(() => exchange(claim));
      storeHasMoreWork = answer.more;
      if (answer.more || claimed.length > 0 || claims.hasReports) pause = 0;
      else if (answer.nextDue !== null) {
        pause = Math.min(pause, Math.max(answer.nextDue - answer.now, MIN_PAUSE));
      }
    }
  });
}
