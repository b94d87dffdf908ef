// A fiber's own async context need not be that of the job which it belongs to. So the attempt is kept in
// the fiber's services, and every call into jobwarden is made as that caller. Without it, a job could not
// own the jobs that it submits, or lend them its slot.
import * as Cause from "effect/Cause";
import { type Context, Reference } from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Fiber from "effect/Fiber";
import type { Scope } from "effect/Scope";
import { type Caller, runAs } from "../actor/index.js";
import { JobwardenError } from "../base/index.js";
import { AttemptContext } from "../job/index.js";

const CurrentCaller = Reference<Caller | undefined>("jobwarden/Caller", {
  defaultValue: () => undefined,
});

/** The fibers of the attempts and steps that are running, for an owner that waits for their finalizers. */
export const RunningFibers = Reference<Set<Fiber.Fiber<unknown, unknown>> | undefined>(
  "jobwarden/RunningFibers",
  {
    defaultValue: () => undefined,
  },
);

/** Adds the current fiber to `fibers` until it ends. */
export function trackFiber(
  fibers: Set<Fiber.Fiber<unknown, unknown>> | undefined,
): Effect.Effect<void> {
  return Effect.withFiber((fiber) => {
    fibers?.add(fiber);
    fiber.addObserver(() => fibers?.delete(fiber));
    return Effect.void;
  });
}

function asCaller<T>(caller: Caller | undefined, call: () => T): T {
  return caller ? runAs(caller, call) : call();
}

/** Runs `work` as part of the attempt of `ctx`, with these services and in a scope of its own. */
export function inAttempt<A, E, R>(
  work: Effect.Effect<A, E, R>,
  ctx: unknown,
  services: Context<Exclude<R, Scope>>,
): Effect.Effect<A, E> {
  return Effect.flatMap(RunningFibers, trackFiber).pipe(
    Effect.andThen(Effect.scoped(work)),
    Effect.provideService(CurrentCaller, AttemptContext.findAttempt(ctx)),
    Effect.provideContext(services),
  );
}

/** Makes a synchronous call as the fiber's caller. It fails with whatever the call throws. */
export function fromSyncCall<A>(call: () => A): Effect.Effect<A, unknown> {
  return Effect.flatMap(CurrentCaller, (caller) =>
    Effect.try({ try: () => asCaller(caller, call), catch: (error) => error }),
  );
}

/** Makes an async call as the fiber's caller. It fails with whatever the call rejects with. */
export function fromCall<A>(call: (signal: AbortSignal) => Promise<A>): Effect.Effect<A, unknown> {
  return Effect.flatMap(CurrentCaller, (caller) =>
    Effect.tryPromise({
      try: (signal) => asCaller(caller, () => call(signal)),
      catch: (error) => error,
    }),
  );
}

/** A `JobwardenError` is a failure that the types announce. Anything else is a defect. */
export function failOrDie(error: unknown): Effect.Effect<never, JobwardenError> {
  return error instanceof JobwardenError ? Effect.fail(error) : Effect.die(error);
}

/** A promise rejects with one error, which says less than the `cause` that it was taken from. This fails with the whole cause again. */
export function restoreCause<E>(
  error: unknown,
  cause: Cause.Cause<E> | undefined,
): Effect.Effect<never, E | JobwardenError> {
  return cause && Object.is(Cause.squash(cause), error)
    ? Effect.failCause(cause)
    : failOrDie(error);
}
