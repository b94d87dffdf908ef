import * as Effect from "effect/Effect";
import type { Latch } from "effect/Latch";
import { JobwardenError } from "../../base/index.js";
import type { StoreClient } from "../client/store-client.js";
import type { ClaimTracker } from "./claims/claim-tracker.js";
import type { Heartbeat } from "./heartbeat.js";
import { type Fallible, fromPromise, retryDuringOutage } from "./runtime/effects.js";
import type { WakeSignal } from "./runtime/wake-signal.js";

/** The parts of `WorkerCore` that a shutdown uses. */
interface StoppingWorker {
  readonly id: string;
  readonly client: StoreClient;
  readonly claims: ClaimTracker;
  readonly heartbeat: Heartbeat;
  readonly running: ReadonlySet<unknown>;
  readonly progressSignal: WakeSignal;
  readonly aborted: Latch;
}

/** Once the grace is over, the store still gets this many milliseconds to take back the worker's jobs. */
const LAST_WRITES_TIMEOUT = 1000;

const timedOut = Effect.failSync(
  () => new JobwardenError("UNAVAILABLE", "The store did not answer in time"),
);

/**
 * Stops a worker in order:
 *
 * 1. Wait for its handlers to return. When the grace is over, the core aborts and abandons them.
 * 2. Wait for the claim loop to send their results.
 * 3. Stop the loops.
 * 4. Unregister. That frees every job which the worker still holds, so it must not come before step 2.
 *
 * It fails if the store does not answer for `retryFor`, or soon after the grace is over. The loops are
 * stopped in any case.
 */
export function shutDown(worker: StoppingWorker, stopLoops: Effect.Effect<void>): Fallible {
  const { client, claims, progressSignal } = worker;

  const unregister = Effect.gen(function* () {
    yield* progressSignal.waitUntil(() => claims.isSettled);
    yield* stopLoops;
    // A heartbeat that arrived after the unregistration would register the worker again.
    yield* fromPromise(() => Promise.all([worker.heartbeat.lastSent, client.endings.pending]));
    const call = fromPromise(() => client.once((store) => store.unregister(worker.id)));
    yield* retryDuringOutage(client, call);
  }).pipe(
    Effect.timeoutOrElse({
      duration: Math.max(client.settings.retryFor, LAST_WRITES_TIMEOUT),
      orElse: () => timedOut,
    }),
  );

  const deadline = worker.aborted.whenOpen(Effect.delay(timedOut, LAST_WRITES_TIMEOUT));

  return progressSignal
    .waitUntil(() => worker.running.size === 0)
    .pipe(Effect.andThen(unregister), Effect.raceFirst(deadline), Effect.ensuring(stopLoops));
}
