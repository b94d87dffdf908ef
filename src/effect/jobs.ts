import type * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import type { Scope } from "effect/Scope";
import type { JobwardenError } from "../base/index.js";
import type { ChildJob, Context, Handler, Job } from "../job/index.js";
import type { Pipeline, Reply, Shape } from "../pipeline/index.js";
import type { JobOptions, Pool } from "../pool/index.js";
import type { StoredJob } from "../queue/index.js";
import {
  failOrDie,
  fromCall,
  fromSyncCall,
  inAttempt,
  restoreCause,
  trackFiber,
} from "./caller.js";

/**
 * Waits for a pool's job, a stored job or the child of one. Interrupting the wait leaves the job running.
 * What a handler throws has no type.
 */
export function awaitJob<A>(job: Job<A> | StoredJob<A> | ChildJob<A>): Effect.Effect<A, unknown> {
  // A child's wait takes no signal. It ends with the attempt that enqueued the child.
  return fromCall((signal) => ("subscribe" in job ? job.await({ signal }) : job.await()));
}

/** Submits a job that the current fiber owns: it is cancelled if the fiber is interrupted. */
function runOwned<A>(submit: () => Job<A>): Effect.Effect<A, unknown> {
  return Effect.acquireUseRelease(fromSyncCall(submit), awaitJob<A>, (job) =>
    Effect.sync(() => job.cancel("its fiber was interrupted")),
  );
}

/**
 * Turns a function that returns an Effect into a handler for a pool or a stage, which runs it with
 * the services of the current fiber. Each attempt has a scope of its own.
 */
export function handler<Input, A, E, R>(
  work: (input: Input, ctx: Context) => Effect.Effect<A, E, R>,
): Effect.Effect<Handler<Input, Effect.Effect<A, E>>, never, Exclude<R, Scope>> {
  return Effect.map(
    Effect.context<Exclude<R, Scope>>(),
    (services) => (input, ctx) =>
      inAttempt(
        Effect.suspend(() => work(input, ctx)),
        ctx,
        services,
      ),
  );
}

/**
 * Runs an Effect as a job, with the caller's services. It fails with the last attempt's own cause,
 * or with a `JobwardenError` such as `JOB_TIMEOUT` or `FULL`. Interrupting the caller cancels the
 * job, and however this ends, the job's finalizers have run.
 */
export function perform<A, E, R>(
  pool: Pool,
  work: Effect.Effect<A, E, R> | ((ctx: Context) => Effect.Effect<A, E, R>),
  options?: JobOptions,
): Effect.Effect<A, E | JobwardenError, Exclude<R, Scope>> {
  const inJob = handler((_: undefined, ctx) => (Effect.isEffect(work) ? work : work(ctx)));
  return Effect.flatMap(inJob, (run) => {
    const fibers = new Set<Fiber.Fiber<unknown, unknown>>();
    let last: Cause.Cause<E> | undefined;
    const attempt = (ctx: Context) =>
      Effect.onError(Effect.andThen(trackFiber(fibers), run(undefined, ctx)), (cause) =>
        Effect.sync(() => {
          if (!ctx.signal.aborted) last = cause;
        }),
      );
    return runOwned(() => pool.asyncPerform(attempt, { ...options, link: false })).pipe(
      Effect.catch((error) => restoreCause(error, last)),
      Effect.ensuring(Effect.suspend(() => Fiber.awaitAll([...fibers]))),
    );
  });
}

/** Sends one item through a pipeline, failing with a `StageError`. Interrupting the caller drops the item. */
export function push<In, Out, Of extends Shape>(
  line: Pipeline<In, Out, Of>,
  item: NoInfer<In>,
): Effect.Effect<Reply<Out, Of>, JobwardenError> {
  return Effect.catch(
    runOwned(() => line.push(item, { link: false })),
    failOrDie,
  );
}
