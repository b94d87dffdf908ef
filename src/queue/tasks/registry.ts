import type { StandardSchemaV1 } from "@standard-schema/spec";
import {
  type Checked,
  callback,
  checkThat,
  duration,
  invalid,
  isPlainObject,
  isThenable,
  JobwardenError,
  limit,
  readOptions,
  record,
  suggest,
} from "../../base/index.js";
import { type HandlerHost, handlerHosts } from "../../job/index.js";
import { name as checkName } from "../format/names.js";
import { rate, taskDefaultChecks } from "./job-options.js";

type TaskHandler = (input: unknown, ctx: unknown) => unknown;

/** Replaces a task's handler with one that calls it. */
export type HandlerWrapper = (handler: TaskHandler) => TaskHandler;

/** As many jobs as one claim can take. */
const MAX_BATCH_SIZE = 1000;

const taskChecks = {
  ...taskDefaultChecks,
  run: callback<TaskHandler>,
  runMany: callback<TaskHandler>,
  batchSize: checkThat<number>(
    `a whole number from 1 to ${MAX_BATCH_SIZE}`,
    (value) =>
      Number.isInteger(value) && (value as number) >= 1 && (value as number) <= MAX_BATCH_SIZE,
  ),
  batchWait: duration,
  schema: checkThat<StandardSchemaV1>(
    "a Standard Schema, such as Zod's, Valibot's or ArkType's",
    (value) => typeof (value as StandardSchemaV1 | null)?.["~standard"]?.validate === "function",
  ),
  concurrency: limit(1),
  rate,
  maxLosses: limit(0),
};

/** A task, checked. */
export interface Task
  extends Omit<Checked<typeof taskChecks>, "runMany" | "batchSize" | "batchWait"> {
  readonly name: string;
  /** Set if it was given `runMany`, which is then its `run`. */
  readonly batch?: { size: number; wait: number } | undefined;
  /** Set if its handler runs in a thread or a child process. */
  readonly host?: HandlerHost | undefined;
}

/**
 * The options of a task's definition, with methods bound. The other fields of a plain object are
 * included, so that a misspelt option is refused. Those of a class instance are its own state.
 */
function extractOptions(definition: Record<string, unknown>): Record<string, unknown> {
  const otherKeys = isPlainObject(definition)
    ? Object.keys(definition).filter((key) => typeof definition[key] !== "function")
    : [];
  const readOption = (key: string) => {
    const value = definition[key];
    const isMethod = typeof value === "function" && key !== "schema";
    return isMethod ? value.bind(definition) : value;
  };
  return Object.fromEntries(
    [...Object.keys(taskChecks), ...otherKeys].map((key) => [key, readOption(key)]),
  );
}

/** Checks the options that belong to `runMany`. */
function readBatch(where: string, read: Checked<typeof taskChecks>): Task["batch"] {
  const { run, runMany, batchSize, batchWait, maxLosses } = read;
  const refuse = (problem: string) => new JobwardenError("INVALID", `${where}: ${problem}`);
  if (!runMany) {
    if (run && (batchSize ?? batchWait) !== undefined)
      throw refuse("batchSize and batchWait need runMany");
    return undefined;
  }
  if (run) throw refuse("give either run or runMany");
  if (maxLosses === 0)
    throw refuse(
      "maxLosses cannot be 0, since runMany may get an input again after a call that throws",
    );
  if (batchWait === Number.POSITIVE_INFINITY)
    throw invalid(`${where}: batchWait`, "a finite duration", batchWait);
  return { size: batchSize ?? 100, wait: batchWait ?? 0 };
}

function readTask(name: string, given: unknown): Task {
  const where = `Task "${checkName(name, "A task's name")}"`;
  if (typeof given === "function") {
    if (typeof (given.prototype?.run ?? given.prototype?.runMany) === "function")
      throw invalid(where, "an instance, not a class", given);
    return { name, run: given as TaskHandler, host: handlerHosts.get(given) };
  }
  const definition = record(given, where);
  const read = readOptions(where, extractOptions(definition), taskChecks);
  const method = Object.keys(definition).find(
    (key) => !(key in taskChecks) && typeof definition[key] === "function",
  );
  const run = read.run ?? read.runMany;
  if (!run && (method || !isPlainObject(definition))) {
    throw invalid(where, "given its handler as run", given);
  }
  const host = run && handlerHosts.get((definition.run ?? definition.runMany) as object);
  return { ...read, ...(run && { run }), name, host, batch: readBatch(where, read) };
}

/** The tasks that a queue was given. A queue that was given none can enqueue any name. */
export class TaskRegistry {
  readonly #known: Map<string, Task> | undefined;

  constructor(given: Record<string, unknown> | undefined, wrapHandler?: HandlerWrapper) {
    const tasks = Object.entries(given ?? {}).map(([name, definition]): [string, Task] => {
      const task = readTask(name, definition);
      return [name, task.run && wrapHandler ? { ...task, run: wrapHandler(task.run) } : task];
    });
    this.#known = given && new Map(tasks);
  }

  get all(): Task[] {
    return [...(this.#known?.values() ?? [])];
  }

  /** The tasks that have a handler in this process. */
  get runnable(): Task[] {
    return this.all.filter((task) => task.run);
  }

  find(name: string): Task | undefined {
    return this.#known?.get(name);
  }

  /** Throws `INVALID` for an unknown task. */
  get(name: string): Task {
    const task = this.find(name);
    if (task) return task;
    checkName(name, "The task");
    if (!this.#known) return { name };
    throw new JobwardenError(
      "INVALID",
      `There is no task "${name}". ${suggest(name, [...this.#known.keys()])}`,
    );
  }
}

/** The input as the task's schema gives it back. Throws `INVALID`; is async only if the schema is. */
export function validate(
  task: Task,
  input: unknown,
  what: string,
): { value: unknown } | Promise<{ value: unknown }> {
  const accept = (result: StandardSchemaV1.Result<unknown>) => {
    if (!result.issues) return { value: result.value };
    const problems = result.issues.slice(0, 5).map(({ path = [], message }) => {
      const place = path
        .map((step) => String(typeof step === "object" ? step.key : step))
        .join(".");
      return place ? `${place}: ${message}` : message;
    });
    throw new JobwardenError(
      "INVALID",
      `${what} is not valid for task "${task.name}": ${problems.join("; ")}`,
    );
  };
  const result = task.schema?.["~standard"].validate(input) ?? { value: input };
  return isThenable(result) ? Promise.resolve(result).then(accept) : accept(result);
}
