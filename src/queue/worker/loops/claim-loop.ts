import * as Effect from "effect/Effect";
import { afterThisTick } from "../../../base/index.js";
import type { ClaimPlanner } from "../claims/claim-planner.js";
import type { PlannedClaim } from "../claims/claim-tracker.js";
import { fromPromise } from "../runtime/effects.js";
import type { Loop } from "../runtime/loop-supervisor.js";
import type { WorkerCore } from "../worker.js";

/** Keeps a store whose `nextDue` is too early from causing a busy loop. */
const MIN_PAUSE = 2;

/**
 * Exchanges with the store: sends the results of the jobs that have ended, and claims as many jobs as the
 * planner asks for. It sleeps when there is nothing to send and nothing was claimed.
 */
export function claimLoop(worker: WorkerCore, planner: ClaimPlanner | undefined): Loop {
  const { claims, claimSignal } = worker;
  const { pollInterval } = worker.client.settings;
  let isLoopRunning = false;

  /**
   * Claims and reports in two calls at once, so that the new jobs start while the server records the old ones.
   * There is still only one claim at a time, which keeps the jobs in order. Resolves to whether the store has
   * more work.
   */
  async function claimWhileReporting(claim: PlannedClaim): Promise<boolean> {
    const reported = worker.exchange(null);
    const claimed = worker.exchange(claim, false).then((result) => {
      // The store may have served the claim before the reports, which can make more jobs ready.
      planner?.onClaimed({ ...result, answer: { ...result.answer, more: true } }, claim);
      return result;
    });
    const both = [reported, claimed];
    await Promise.allSettled(both);
    return (await Promise.all(both)).some(({ answer }) => answer.more);
  }

  /**
   * Resolves to how long the loop may sleep. It is a plain async function for two reasons: a busy worker may
   * exchange once for each job, and an interruption must not come between a claim and its hand-over.
   */
  async function exchangeWhileBusy(): Promise<number> {
    let storeHasMoreWork = false;
    let pause = pollInterval;
    /** Set for a claim that only asks for what the one before it skipped. It leaves any wake-up pending. */
    let batchesOnly = false;
    while (isLoopRunning) {
      if (!batchesOnly) {
        claimSignal.reset();
        pause = pollInterval;
      }
      const claim: PlannedClaim | null = planner?.nextClaim(batchesOnly) ?? null;
      batchesOnly = false;
      if (!claim && !storeHasMoreWork && !claims.hasReports) {
        claims.clearProblem();
        break;
      }
      if (claim && claims.sendsReportsApart) storeHasMoreWork = await claimWhileReporting(claim);
      else {
        const result = await worker.exchange(claim);
        planner?.onClaimed(result, claim);
        const { more, nextDue, now } = result.answer;
        storeHasMoreWork = more;
        if (!more && result.claimed.length === 0 && !claims.hasReports) {
          if (nextDue !== null) pause = Math.min(pause, Math.max(nextDue - now, MIN_PAUSE));
          batchesOnly = planner?.hasSkippedBatches(claim) ?? false;
          if (!batchesOnly) break;
        }
      }
      // The jobs that end within this tick are reported together.
      await new Promise<void>(afterThisTick);
    }
    return pause;
  }

  return Effect.gen(function* () {
    isLoopRunning = true;
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        isLoopRunning = false;
      }),
    );
    let pause = 0;
    while (true) {
      yield* claimSignal.wait(pause);
      pause = yield* fromPromise(exchangeWhileBusy);
    }
  });
}
