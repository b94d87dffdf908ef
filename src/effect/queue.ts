import type * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Layer from "effect/Layer";
import type { Scope } from "effect/Scope";
import type { StopOptions } from "../actor/index.js";
import { duration, invalid, isEffect, type JobwardenError, readOptions } from "../base/index.js";
import type {
  EnqueueOptions,
  InputOf,
  Queue,
  QueueOptions,
  ResultOf,
  StoredJob,
  TaskContext,
  TaskMap,
  UntypedTasks,
} from "../queue/index.js";
import { openQueue } from "../queue/queue.js";
import { failOrDie, fromCall, inAttempt, RunningFibers, restoreCause } from "./caller.js";

type HandlerServices<Handler> = Handler extends (...args: never) => infer Returned
  ? Returned extends Effect.Effect<unknown, unknown, infer Services>
    ? Services
    : never
  : never;

/** The services that the Effects returned by these tasks need. */
type TaskServices<Tasks> = Exclude<
  {
    [Name in keyof Tasks]: Tasks[Name] extends { runMany: infer RunMany }
      ? HandlerServices<RunMany>
      : Tasks[Name] extends { run?: infer Run }
        ? HandlerServices<Run> | HandlerServices<Tasks[Name]>
        : HandlerServices<Tasks[Name]>;
  }[keyof Tasks],
  Scope
>;

/** `acquireQueue`. With a `key`, the tasks also get the queue itself as a service. */
function acquireWithServices<Id, Tasks>(
  options: object | undefined,
  closeOptions: StopOptions | undefined,
  key?: Context.Key<Id, Queue<Tasks>>,
): Effect.Effect<Queue<Tasks>, JobwardenError, Scope> {
  return Effect.flatMap(Effect.context<never>(), (given) => {
    const fibers = new Set<Fiber.Fiber<unknown, unknown>>();
    let services = Context.add(given, RunningFibers, fibers);
    const open = fromCall(async () => {
      // Checked now, since a `close` that refused its options would leave the queue open.
      readOptions("acquireQueue", closeOptions, { grace: duration });
      const queue = (await openQueue(options, {
        wrapHandler: (handler) => (input, ctx) => {
          const returned = handler(input, ctx);
          return isEffect(returned)
            ? inAttempt(returned as Effect.Effect<unknown>, ctx, services)
            : returned;
        },
      })) as unknown as Queue<Tasks>;
      if (key) services = Context.add(services, key, queue);
      return queue;
    });
    // The tasks' finalizers may use services that are released after the queue.
    const finalized = Effect.suspend(() => Fiber.awaitAll([...fibers]));
    return Effect.acquireRelease(Effect.catch(open, failOrDie), (queue) =>
      Effect.andThen(
        Effect.promise(() => queue.close(closeOptions)),
        finalized,
      ),
    );
  });
}

/**
 * Opens a queue. When the scope closes, it closes the queue with `closeOptions` and waits for the tasks'
 * finalizers. A task that returns an Effect runs with the current services, and each attempt has a scope
 * of its own. Default `grace`: no limit.
 */
export function acquireQueue<
  Tasks extends TaskMap<App> = UntypedTasks,
  App = unknown,
  Schemas = unknown,
  Inputs = unknown,
>(
  options?: QueueOptions<Tasks, App, Schemas, Inputs>,
  closeOptions?: StopOptions,
): Effect.Effect<Queue<Tasks>, JobwardenError, Scope | TaskServices<Tasks>> {
  return acquireWithServices(options, closeOptions);
}

/** A Layer with a queue that has no handlers, and so needs no services. It can enqueue and await jobs. */
export function queueLayer<Id, Tasks>(
  key: Context.Key<Id, Queue<Tasks>>,
  options?: Omit<QueueOptions<UntypedTasks, unknown>, "tasks"> & { tasks?: undefined },
  closeOptions?: StopOptions,
): Layer.Layer<Id, JobwardenError>;
/**
 * `acquireQueue` as a Layer that provides the queue under `key`, also to its own tasks.
 *
 * @example
 * ```ts
 * import * as Context from "effect/Context";
 * import * as Effect from "effect/Effect";
 * import { acquire, awaitJob, enqueue, queueLayer } from "jobwarden/effect";
 * import type { Queue } from "jobwarden/queue";
 *
 * const tasks = { double: (n: number) => Effect.succeed(n * 2) };
 * class Jobs extends Context.Service<Jobs, Queue<typeof tasks>>()("Jobs") {}
 *
 * const program = Effect.gen(function* () {
 *   const queue = yield* Jobs;
 *   yield* acquire(() => queue.work());
 *   console.log(yield* awaitJob(yield* enqueue(queue, "double", 21)));
 * });
 * const jobs = queueLayer(Jobs, { store: "memory:", tasks });
 * await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(jobs)));
 * ```
 */
export function queueLayer<Id, Tasks extends TaskMap<App>, App = unknown>(
  key: Context.Key<Id, Queue<Tasks>>,
  options: QueueOptions<NoInfer<Tasks>, App>,
  closeOptions?: StopOptions,
): Layer.Layer<Id, JobwardenError, Exclude<TaskServices<Tasks>, Id>>;
export function queueLayer<Id, Tasks>(
  key: Context.Key<Id, Queue<Tasks>>,
  options?: object,
  closeOptions?: StopOptions,
): Layer.Layer<Id, JobwardenError> {
  return Layer.effect(key, acquireWithServices(options, closeOptions, key));
}

/**
 * Stores a job, as `queue.enqueue` does. A write that has begun cannot be taken back, so an interruption
 * waits for it. The job outlives the fiber.
 */
export function enqueue<Tasks, Name extends keyof Tasks & string>(
  queue: Queue<Tasks>,
  task: Name,
  ...rest: undefined extends InputOf<Tasks[Name]>
    ? [input?: InputOf<Tasks[Name]>, options?: EnqueueOptions<InputOf<Tasks[Name]>>]
    : [input: InputOf<Tasks[Name]>, options?: EnqueueOptions<InputOf<Tasks[Name]>>]
): Effect.Effect<StoredJob<ResultOf<Tasks[Name]>, InputOf<Tasks[Name]>>, JobwardenError> {
  const write = fromCall(() => queue.enqueue(task, ...rest));
  return Effect.uninterruptible(Effect.catch(write, failOrDie));
}

/**
 * `ctx.step` for an Effect, with the task's services: it runs `work` and stores its result, and a later
 * attempt gets that result without running it.
 */
export function step<A, E, R>(
  ctx: Pick<TaskContext, "step">,
  name: string,
  work: Effect.Effect<A, E, R>,
): Effect.Effect<A, E | JobwardenError, Exclude<R, Scope>> {
  if (!Effect.isEffect(work)) return Effect.fail(invalid("step: work", "an Effect", work));
  return Effect.flatMap(Effect.context<Exclude<R, Scope>>(), (services) => {
    let cause: Cause.Cause<E> | undefined;
    const run = Effect.onError(inAttempt(work, ctx, services), (failure) =>
      Effect.sync(() => {
        cause = failure;
      }),
    );
    return Effect.catch(
      fromCall(() => ctx.step(name, () => run) as Promise<A>),
      (error) => restoreCause(error, cause),
    );
  });
}
