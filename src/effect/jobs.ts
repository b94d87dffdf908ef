import * as Cause from "effect/Cause";
import { Reference } from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import type { Scope } from "effect/Scope";
import { type Caller, runAs } from "../actor/index.js";
import { JobwardenError } from "../base/index.js";
import { AttemptContext, type Context, type Handler, type Job } from "../job/index.js";
import type { Pipeline, Reply, Shape } from "../pipeline/index.js";
import type { JobOptions, Pool } from "../pool/index.js";

/**
 * The attempt that a fiber belongs to. A fiber goes on in the async context of whoever resumed it,
 * so the ambient caller cannot tell, and a job must be known to lend its slot to its children.
 */
const CurrentCaller = Reference<Caller | undefined>("jobwarden/Caller", {
  defaultValue: () => undefined,
});

function asCaller<T>(caller: Caller | undefined, work: () => T): T {
  return caller ? runAs(caller, work) : work();
}

/** One of our errors is a failure that the types announce. Anything else is a defect. */
export function failOrDie(error: unknown): Effect.Effect<never, JobwardenError> {
  return error instanceof JobwardenError ? Effect.fail(error) : Effect.die(error);
}

/** Waits for a job. Interrupting the wait leaves the job running. What a plain handler throws has no type. */
export function awaitJob<A>(job: Job<A>): Effect.Effect<A, unknown> {
  return Effect.flatMap(CurrentCaller, (caller) =>
    Effect.tryPromise({
      try: (signal) => asCaller(caller, () => job.await({ signal })),
      catch: (error) => error,
    }),
  );
}

/** Submits a job that the current fiber owns: it is cancelled if the fiber is interrupted. */
function own<A>(submit: () => Job<A>): Effect.Effect<A, unknown> {
  const submitted = Effect.flatMap(CurrentCaller, (caller) =>
    Effect.try({ try: () => asCaller(caller, submit), catch: (refusal) => refusal }),
  );
  return Effect.acquireUseRelease(submitted, awaitJob, (job) =>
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
      Effect.suspend(() => work(input, ctx)).pipe(
        Effect.scoped,
        Effect.provideService(CurrentCaller, AttemptContext.findAttempt(ctx)),
        Effect.provideContext(services),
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
    // A job fails with one error, which says less than the cause that it was taken from.
    let last: Cause.Cause<E> | undefined;
    const attempt = (ctx: Context) =>
      Effect.withFiber((fiber) => {
        fibers.add(fiber);
        fiber.addObserver(() => fibers.delete(fiber));
        return Effect.onError(run(undefined, ctx), (cause) =>
          Effect.sync(() => {
            if (!ctx.signal.aborted) last = cause;
          }),
        );
      });
    const restore = (error: unknown): Effect.Effect<never, E | JobwardenError> =>
      last && Object.is(Cause.squash(last), error) ? Effect.failCause(last) : failOrDie(error);
    return own(() => pool.asyncPerform(attempt, { ...options, link: false })).pipe(
      Effect.catch(restore),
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
    own(() => line.push(item, { link: false })),
    failOrDie,
  );
}
