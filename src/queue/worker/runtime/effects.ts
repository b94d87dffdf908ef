// How the worker runs its Effects: on jobwarden's own clock and event loop functions, so that they follow
// a test's fake timers exactly as the rest of jobwarden does.
import * as Cause from "effect/Cause";
import { Clock } from "effect/Clock";
import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import { MixedScheduler, Scheduler } from "effect/Scheduler";
import type { Scope } from "effect/Scope";
import { nextTurn, now, startTimer, type Undo } from "../../../base/index.js";
import type { StoreClient } from "../../client/store-client.js";

/** An Effect that can fail with whatever a store or a user's function throws. */
export type Fallible<A = void, R = never> = Effect.Effect<A, unknown, R>;

const nowInNanos = () => BigInt(Math.round(now() * 1e6));

const clock: Clock = {
  currentTimeMillisUnsafe: now,
  currentTimeMillis: Effect.sync(now),
  currentTimeNanosUnsafe: nowInNanos,
  currentTimeNanos: Effect.sync(nowInNanos),
  monotonicTimeNanosUnsafe: nowInNanos,
  monotonicTimeNanos: Effect.sync(nowInNanos),
  sleep: (duration) =>
    Effect.callback((resume) =>
      Effect.sync(startTimer(Duration.toMillis(duration), () => resume(Effect.void))),
    ),
};

const scheduler = new MixedScheduler("async", (task) => {
  let isCancelled = false;
  nextTurn(() => isCancelled || task());
  return () => {
    isCancelled = true;
  };
});

/** Gives an Effect the worker's clock and scheduler. */
export const withRuntime = Effect.provideContext(
  Context.make(Clock, clock).pipe(Context.add(Scheduler, scheduler)),
);

/** Runs an Effect of the worker. The promise rejects with the Effect's own error. */
export function runToPromise<A>(effect: Fallible<A>): Promise<A> {
  return Effect.runPromise(withRuntime(effect));
}

/** Calls an async function. If it rejects, the Effect fails with that same error. */
export function fromPromise<A>(call: (signal: AbortSignal) => Promise<A>): Fallible<A> {
  return Effect.tryPromise({ try: call, catch: (error) => error });
}

/** Subscribes now, and unsubscribes when the scope closes. */
export function subscribe(start: () => Undo): Effect.Effect<unknown, never, Scope> {
  return Effect.acquireRelease(Effect.sync(start), (undo) => Effect.sync(undo));
}

/** Repeats a store call during an outage, with the same waits and time limit as `client.retrying`. */
export function retryDuringOutage<A>(client: StoreClient, call: Fallible<A>): Fallible<A> {
  return Effect.suspend(() => {
    const began = now();
    const nextRetry = ({ input: error, attempt }: Schedule.InputMetadata<unknown>) => {
      const delay = client.retryDelay(error, attempt, now() - began);
      if (delay === undefined) return Cause.done(attempt);
      return Effect.succeed<[number, Duration.Duration]>([attempt, Duration.millis(delay)]);
    };
    return Effect.retry(call, Schedule.fromStepWithMetadata(Effect.succeed(nextRetry)));
  });
}
