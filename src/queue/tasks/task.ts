import type { StandardSchemaV1 } from "@standard-schema/spec";
import type { Duration, EffectOf, Resolved } from "../../base/index.js";
import type {
  AttemptOptions,
  BatchedJob,
  ChildJob,
  Context,
  KeyOption,
  Notes,
  ParentJob,
  StartOptions,
} from "../../job/index.js";
import type { Rate } from "../../pool/index.js";

/** What to do about an unfinished job of the same task with the same unique key. */
export type Unique<Input> =
  | KeyOption<Input>
  | {
      key: KeyOption<Input>;
      /**
       * `"keep"`, the default, returns that job. `"debounce"` gives it the new input and starts its
       * `delay` again. `"rerun"` gives it the new input. If it has started, those two add one more run.
       */
      mode?: "keep" | "debounce" | "rerun" | undefined;
      /** Also returns that job for this long after its enqueue, however it ends. Only in the mode `"keep"`. */
      for?: Duration | undefined;
    };

/** Options that a task can set for all its jobs, and a job for itself. */
export interface TaskDefaults<Input> extends AttemptOptions, Omit<StartOptions, "at" | "expire"> {
  /** Fail with `EXPIRED` unless the first attempt starts within this from the enqueue. Default: never. */
  expire?: Duration | undefined;
  /** Default: `"default"`. */
  queue?: string | undefined;
  /** Jobs of one key, whatever their task, start in order, `keyConcurrency` at a time. Default: none. */
  key?: KeyOption<Input> | undefined;
  /** How many jobs of the key run at once, across all workers. Default: 1, which is strict order. */
  keyConcurrency?: number | undefined;
  /** Limits how often attempts of the key start, across all workers. Default: no limit. */
  keyRate?: Rate | undefined;
  /** Keeps a duplicate of an unfinished job from being added. Default: none. */
  unique?: Unique<Input> | undefined;
}

/** Options of a stored job. Each overrides the task's default. */
export interface StoredJobOptions<Input = unknown>
  extends Omit<TaskDefaults<Input>, "backoff" | "expire">,
    StartOptions {
  /** The wait between attempts. A function belongs on the task, since it cannot be stored. */
  backoff?: Duration | undefined;
  /** Jobs, or their ids, that must finish first. Default: none. */
  parents?: ReadonlyArray<string | { readonly id: string }> | undefined;
  /** Runs once its parents have ended, even if they did not finish. Default: false. */
  lax?: boolean | undefined;
  /** Free-form fields to keep with the job. */
  notes?: Notes | undefined;
}

/** Options of `enqueue`. */
export interface EnqueueOptions<Input = unknown> extends StoredJobOptions<Input> {
  /**
   * Writes the jobs in your own open transaction: that of an ORM, a `pg` client or a SQLite connection.
   * They exist only if it commits.
   */
  transaction?: object | undefined;
}

/** What `run` and `runMany` both have in their `ctx`. */
interface CommonContext<App> extends Context {
  /** The `app` given to `createQueue` or, in an isolated handler, what its init hook returned. */
  readonly app: App;
  /** The name of the job's task. */
  readonly task: string;
  /** The name of the job's queue. */
  readonly queue: string;
}

/**
 * The `ctx` of `runMany`. `note` and `progress` apply to every job of the call. `id`, `attempt`, `attempts`,
 * `notes` and `queue` are those of its first job.
 */
export interface RunManyContext<App = unknown> extends CommonContext<App> {
  /** The job of each input, in the same order. */
  readonly jobs: readonly BatchedJob[];
}

/** The `ctx` of a stored job: a pool job's, and more. Its members can be destructured. */
export interface TaskContext<App = unknown, Tasks = UntypedTasks> extends CommonContext<App> {
  /** This job's parents with their results, oldest first. Those that were removed are left out. */
  readonly parents: <T = unknown>() => Promise<ParentJob<T>[]>;
  /** Runs `work` and stores its result. A later attempt gets that result and skips the work. */
  readonly step: <Returned>(name: string, work: () => Returned) => Promise<Resolved<Returned>>;
  /** Ends this attempt without spending it, to run again after `time`. Rejects, to unwind the handler. */
  readonly snooze: (time: Duration) => Promise<never>;
  /**
   * Waits until a date, or for a duration from when the job first came here. Meanwhile the job is not running: this rejects to unwind
   * the handler, which later runs again from its start. No attempt is spent.
   */
  readonly sleep: (name: string, time: Duration | Date) => Promise<void>;
  /**
   * Waits, as `sleep` does, for `job.send(name, value)`, and gives the value. Rejects with `AWAIT_TIMEOUT` if none
   * comes within `timeout`. Default: no limit.
   */
  readonly waitFor: <T = unknown>(
    name: string,
    options?: { timeout?: Duration | undefined },
  ) => Promise<T>;
  /** Enqueues a job as a step of this name, so that a later attempt finds it instead of adding another. */
  readonly enqueue: <Name extends TaskName<Tasks>>(
    name: string,
    task: Name,
    ...rest: InputAndOptions<InputOf<Tasks[Name]>, StoredJobOptions<InputOf<Tasks[Name]>>>
  ) => Promise<ChildJob<ResultOf<Tasks[Name]>>>;
  /** `enqueue` for each input, as one step. */
  readonly enqueueMany: <Name extends TaskName<Tasks>>(
    name: string,
    task: Name,
    inputs: Iterable<InputOf<Tasks[Name]>>,
    options?: StoredJobOptions<InputOf<Tasks[Name]>>,
  ) => Promise<ChildJob<ResultOf<Tasks[Name]>>[]>;
}

/** The `ctx` that a queue's middleware gets. Around a call of `runMany` it has `jobs`, and steps and waits are refused. */
export interface MiddlewareContext<App = unknown> extends TaskContext<App> {
  readonly jobs: readonly BatchedJob[] | undefined;
}

/** What `runMany` returns, where `Result` is what one job finishes with. */
type BatchResults<
  Result,
  // biome-ignore lint/suspicious/noConfusingVoidType: a handler without a return statement returns void
  All = ReadonlyArray<Result | Error> | (undefined extends Result ? void : never),
> = All | PromiseLike<All> | EffectOf<All>;

/** A task as an object or a class instance. Without `run` it can be enqueued here and run elsewhere. */
export interface TaskDefinition<Input = never, Returned = unknown, App = unknown, Given = Input>
  extends TaskDefaults<Given> {
  run?(input: Input, ctx: TaskContext<App>): Returned;
  /**
   * In place of `run`: one call for up to `batchSize` jobs. It returns a result for each input, in order, or
   * nothing. An `Error` among the results fails that job alone.
   */
  runMany?(inputs: Input[], ctx: RunManyContext<App>): Returned;
  /** The most jobs in one call of `runMany`, up to 1000. Default: 100. */
  batchSize?: number | undefined;
  /** How long a worker waits for more jobs before it calls `runMany` with too few. Default: 0. */
  batchWait?: Duration | undefined;
  /** Checks the input at enqueue and again before each run. `run` gets the schema's output. */
  schema?: StandardSchemaV1<Given, Input> | undefined;
  /** How many of its jobs run at once, across all workers. Default: no limit. */
  concurrency?: number | undefined;
  /** Limits how often its attempts start, across all workers. Default: no limit. */
  rate?: Rate | undefined;
  /** How often a job may lose its worker and still run again. 0 gives at most once. Default: 5. */
  maxLosses?: number | undefined;
}

/** A definition that has `runMany`. */
export interface BatchDefinition<Input, Returned, App, Given>
  extends Omit<TaskDefinition<Input, Returned, App, Given>, "run"> {
  runMany(inputs: Input[], ctx: RunManyContext<App>): Returned;
}

/** A definition with any schema or none. */
export type AnyDefinition<App, Input = never> = Omit<
  TaskDefinition<Input, unknown, App>,
  "schema"
> & {
  schema?: StandardSchemaV1 | undefined;
};

/** A handler of any input. As a method's type, it also accepts a handler that asks for a narrower `ctx`. */
export type AnyHandler<App> = { run(input: never, ctx: TaskContext<App>): unknown }["run"];

/** Tasks by name: each a handler, or a definition. */
export type TaskMap<App = unknown> = Record<string, AnyHandler<App> | AnyDefinition<App>>;

/** The tasks of a queue without task types: any name, any input. */
export type UntypedTasks = TaskMap;

type TaskOf<Input, Result, App, Tasks, Returned = Result | PromiseLike<Result> | EffectOf<Result>> =
  | ((input: Input, ctx: TaskContext<App, Tasks>) => Returned)
  | (Omit<TaskDefinition<Input>, "run" | "runMany"> & {
      run?(input: Input, ctx: TaskContext<App, Tasks>): Returned;
      runMany?(inputs: Input[], ctx: RunManyContext<App>): BatchResults<Result>;
    });

/**
 * The type of a task map whose handlers enqueue its own tasks. `Signatures` has a method for each task, with
 * its input and its result. They type each handler, and its `ctx.enqueue`.
 */
export type TaskMapOf<Signatures, App = unknown> = {
  [Name in keyof Signatures]: TaskOf<
    InputOf<Signatures[Name]>,
    ResultOf<Signatures[Name]>,
    App,
    Signatures
  >;
};

/** The names of some tasks. */
export type TaskName<Tasks> = keyof Tasks & string;

type JobResult<Results> =
  Results extends ReadonlyArray<infer Result> ? Exclude<Result, Error> : undefined;

/** A task's handler for one job. That of a task with `runMany` is worked out from it. */
type HandlerOf<Task> = Task extends (...args: never) => unknown
  ? Task
  : Task extends { runMany(inputs: infer Inputs, ...rest: never): infer Returned }
    ? (
        input: Inputs extends ReadonlyArray<infer Input> ? Input : unknown,
      ) => JobResult<Resolved<Returned>>
    : "run" extends keyof Task
      ? NonNullable<Task["run"]>
      : (input: unknown) => unknown;

type SchemaOf<Task> = "schema" extends keyof Task ? NonNullable<Task["schema"]> : never;

/**
 * The input that a task is enqueued with: its schema's input, or else its handler's. For an untyped
 * task, anything.
 */
export type InputOf<Task> = AnyDefinition<unknown> extends Task ? unknown : DeclaredInput<Task>;

type DeclaredInput<Task> = [SchemaOf<Task>] extends [never]
  ? HandlerOf<Task> extends (...args: infer Args) => unknown
    ? Args extends []
      ? undefined
      : [Args[0]] extends [never]
        ? undefined
        : Args[0]
    : never
  : SchemaOf<Task> extends StandardSchemaV1<infer Given, unknown>
    ? Given
    : never;

/** What a task's jobs finish with. */
export type ResultOf<Task> =
  HandlerOf<Task> extends (...args: never) => infer Returned ? Resolved<Returned> : never;

/** One of the tasks, with an input that suits it. */
export type TaskCall<Tasks> = {
  [Name in TaskName<Tasks>]: { task: Name } & (undefined extends InputOf<Tasks[Name]>
    ? { input?: InputOf<Tasks[Name]> }
    : { input: InputOf<Tasks[Name]> });
}[TaskName<Tasks>];

/** The arguments after a task's name. The input can be left out where `undefined` is one. */
export type InputAndOptions<Input, Options> = undefined extends Input
  ? [input?: Input, options?: Options]
  : [input: Input, options?: Options];

// With a signature that returns a function, TypeScript types a call in `tasks` after it has typed `app`.
/**
 * Returns its argument, a handler. It lets TypeScript type `ctx` where the handler is written.
 *
 * @example
 * ```ts
 * import { createQueue, defineTask } from "jobwarden/queue";
 *
 * const greet = defineTask((name: string, ctx) => `Hello ${name}, from job ${ctx.id}`);
 * const queue = await createQueue({ store: "memory:", tasks: { greet } });
 * await queue.enqueue("greet", "world");
 * console.log(await queue.drain());
 * await queue.close();
 * ```
 */
export function defineTask<Input, Returned = unknown, App = unknown>(
  task: (input: Input, ctx: TaskContext<App>) => Returned,
): (input: Input, ctx: TaskContext<App>) => Returned;
/** Returns its argument. It lets TypeScript type `runMany` where it is written. */
export function defineTask<Input, Returned = unknown, App = unknown, Given = Input>(
  task: BatchDefinition<Input, Returned, App, Given>,
): BatchDefinition<Input, Returned, App, Given>;
/** Returns its argument. It lets TypeScript type `run` from `schema`, or type a task that has no `run` here. */
export function defineTask<Input, Returned = unknown, App = unknown, Given = Input>(
  task: TaskDefinition<Input, Returned, App, Given>,
): TaskDefinition<Input, Returned, App, Given>;
export function defineTask(task: unknown): unknown {
  return task;
}
