import {
  type Check,
  callback,
  isThenable,
  JobwardenError,
  listOf,
  readOptions,
} from "../base/index.js";
import { refuseUnique } from "./batch.js";
import { type Meta, withMeta } from "./meta.js";
import { jobId } from "./names.js";
import { jobChecks, transaction } from "./options.js";
import type { Parts } from "./parts.js";
import type { Drafts } from "./producer.js";
import { JobHandle, type StoredJob } from "./stored-job.js";
import type { InputAndOptions, InputOf, ResultOf, StoredJobOptions, TaskName } from "./task.js";

declare const RESULT: unique symbol;

/** A job of a workflow that is being built. In another job's input it stands for its result. */
export interface PlannedJob<Result = unknown> {
  readonly [RESULT]: Result;
}

/** An input in which any part may be a planned job whose result has that part's type. */
export type Flowing<Input> =
  | Input
  | PlannedJob<Input>
  | (Input extends Date | ArrayBufferView | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
      ? never
      : Input extends object
        ? { [Field in keyof Input]: Flowing<Input[Field]> }
        : never);

/** Options of a workflow's job. Its parents may be planned jobs too. */
export interface PlannedJobOptions extends Omit<StoredJobOptions, "parents" | "unique"> {
  parents?: ReadonlyArray<PlannedJob | string | { readonly id: string }> | undefined;
}

/** Adds a job to a workflow. Each planned job in its input becomes its parent. */
export type Plan<Tasks> = <Name extends TaskName<Tasks>>(
  task: Name,
  ...rest: InputAndOptions<Flowing<InputOf<Tasks[Name]>>, PlannedJobOptions>
) => PlannedJob<ResultOf<Tasks[Name]>>;

/** What a workflow's builder returned, with a handle in place of each planned job. */
export type Stored<Shape> =
  Shape extends PlannedJob<infer Result>
    ? StoredJob<Result>
    : Shape extends object
      ? { -readonly [Field in keyof Shape]: Stored<Shape[Field]> }
      : Shape;

type Path = Array<string | number>;

class Planned {
  readonly drafts: Drafts;
  readonly index: number;

  constructor(drafts: Drafts, index: number) {
    this.drafts = drafts;
    this.index = index;
  }

  /** Reached only if it sits where `replacePlanned` does not look, such as in a map or an instance. */
  toJSON(): never {
    throw new JobwardenError(
      "INVALID",
      "workflow: a planned job can only be in plain objects and arrays",
    );
  }
}

/** A copy with each planned job replaced. A cycle is left as it is, for the encoder to refuse. */
function replacePlanned(
  value: unknown,
  replace: (job: Planned, path: Path) => unknown,
  path: Path = [],
  ancestors: unknown[] = [],
): unknown {
  if (value instanceof Planned) return replace(value, path);
  if (typeof value !== "object" || value === null || ancestors.includes(value) || path.length > 200)
    return value;
  const inner = (item: unknown, step: string | number) =>
    replacePlanned(item, replace, [...path, step], [...ancestors, value]);
  if (Array.isArray(value)) return value.map(inner);
  if (Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(
    Object.entries(value).map(([field, item]) => [field, inner(item, field)]),
  );
}

const parent: Check<Planned | number> = (value, what) =>
  value instanceof Planned ? value : jobId(value, what);
const planChecks = { ...jobChecks, parents: listOf(parent) };

function plan(
  { producer, tasks }: Parts,
  drafts: Drafts,
  name: string,
  given: unknown,
  options: unknown,
): Planned {
  const { parents = [], ...terms } = readOptions("workflow", options, planChecks);
  const uses: Array<[Path, Planned]> = [];
  const input = replacePlanned(given, (job, path) => {
    uses.push([path, job]);
    return null;
  });
  const planned = [
    ...parents.filter((job) => job instanceof Planned),
    ...uses.map(([, job]) => job),
  ];
  if (planned.some((job) => job.drafts !== drafts)) {
    throw new JobwardenError("INVALID", "workflow: a planned job belongs to another workflow");
  }
  // An input with gaps in it cannot be checked until it is whole, before the run.
  const { schema, ...unchecked } = tasks.get(name);
  const task = schema && uses.length === 0 ? { ...unchecked, schema } : unchecked;
  producer.draft(
    task,
    [input],
    { ...terms, parents: parents.filter((job) => typeof job === "number") },
    drafts,
  );

  const job = drafts.jobs.at(-1) as Drafts["jobs"][number];
  job.siblings = [...new Set(planned.map(({ index }) => index))].sort((a, b) => a - b);
  if (uses.length > 0) {
    const positions = new Map(
      job.siblings.map((index, rank) => [index, job.parents.length + rank]),
    );
    job.meta = withMeta(null, {
      flows: uses.map(([path, { index }]) => [path, positions.get(index) ?? 0]),
    });
  }
  return new Planned(drafts, drafts.jobs.length - 1);
}

/** Builds a graph of jobs and writes it, all or nothing. A job can only name earlier ones, so it has no cycle. */
export function enqueueWorkflow(parts: Parts, build: unknown, options: unknown): Promise<unknown> {
  const read = readOptions("workflow", options, { transaction });
  const drafts: Drafts = { jobs: [], checks: [] };
  const add = (task: string, input?: unknown, terms?: unknown) =>
    plan(parts, drafts, task, input, terms);
  const shape = callback<(plan: typeof add) => unknown>(build, "workflow: build")(add);
  if (isThenable(shape)) throw new JobwardenError("INVALID", "workflow: build must not be async");
  refuseUnique("workflow", drafts.jobs);
  return parts.producer.add(drafts, read.transaction).then((added) => {
    const handles = JobHandle.allOf(parts, drafts.jobs, added);
    return replacePlanned(shape, ({ index }) => handles[index]);
  });
}

/** Puts each parent's result in its place in a stored input, and returns the whole. */
export function fillInput(
  input: unknown,
  flows: NonNullable<Meta["flows"]>,
  results: unknown[],
): unknown {
  const root = { input };
  for (const [path, position] of flows) {
    const steps = ["input", ...path];
    const last = steps.pop() as string | number;
    const holder = steps.reduce<object>((outer, step) => Reflect.get(outer, step), root);
    Reflect.set(holder, last, results[position]);
  }
  return root.input;
}
