import {
  type Check,
  callback,
  ignore,
  isPlainObject,
  isThenable,
  JobwardenError,
  listOf,
  readOptions,
} from "../../base/index.js";
import { withMeta } from "../format/meta.js";
import { jobId } from "../format/names.js";
import type { StoredJob } from "../jobs/job-handle.js";
import type { StoredJobs } from "../jobs/stored-jobs.js";
import { type CheckedJobOptions, jobChecks, transaction } from "../tasks/job-options.js";
import type {
  InputAndOptions,
  InputOf,
  ResultOf,
  StoredJobOptions,
  TaskName,
} from "../tasks/task.js";
import { refuseUnique } from "./batch.js";
import type { Drafts, Producer } from "./producer.js";

declare const RESULT: unique symbol;

/** A job of a workflow that is being built. In another job's input it stands for its result. */
export interface PlannedJob<Result = unknown> {
  readonly [RESULT]: Result;
}

/**
 * An input in which any part may be a planned job whose result has that part's type. A lax job gets
 * `undefined` from a parent that did not finish, so the part must allow that too.
 */
export type Flowing<Input, Lax extends boolean = false> =
  | Input
  | (true extends Lax ? (undefined extends Input ? PlannedJob<Input> : never) : PlannedJob<Input>)
  | (Input extends Date | ArrayBufferView | ReadonlyMap<unknown, unknown> | ReadonlySet<unknown>
      ? never
      : Input extends object
        ? { [Field in keyof Input]: Flowing<Input[Field], Lax> }
        : never);

/** Options of a workflow's job. Its parents may be planned jobs too. */
export interface PlannedJobOptions<Input = unknown, Lax extends boolean = boolean>
  extends Omit<StoredJobOptions<Input>, "parents" | "unique"> {
  parents?: ReadonlyArray<PlannedJob | string | { readonly id: string }> | undefined;
  lax?: Lax | undefined;
}

/** Adds a job to a workflow. Each planned job in its input becomes its parent. */
export type Plan<Tasks> = <Name extends TaskName<Tasks>, Lax extends boolean = false>(
  task: Name,
  ...rest: InputAndOptions<
    Flowing<InputOf<Tasks[Name]>, NoInfer<Lax>>,
    PlannedJobOptions<InputOf<Tasks[Name]>, Lax>
  >
) => PlannedJob<ResultOf<Tasks[Name]>>;

/** What a workflow's builder returned, with a handle in place of each planned job. */
export type Stored<Shape> =
  Shape extends PlannedJob<infer Result>
    ? StoredJob<Result>
    : Shape extends object
      ? { -readonly [Field in keyof Shape]: Stored<Shape[Field]> }
      : Shape;

type Path = Array<string | number>;

class Placeholder {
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

/** A value with each planned job replaced, copying only what holds one. A cycle is left for the encoder to refuse. */
function replacePlanned(
  root: unknown,
  replace: (job: Placeholder, path: Path) => unknown,
): unknown {
  // Objects that are being walked, or that hold no planned job. A part that is shared many times is
  // then walked once.
  const passed = new Set<object>();
  const walk = (value: unknown, path: Path): unknown => {
    if (value instanceof Placeholder) return replace(value, path);
    if (typeof value !== "object" || value === null || passed.has(value) || path.length > 200)
      return value;
    const isList = Array.isArray(value);
    if (!isList && !isPlainObject(value)) return value;
    passed.add(value);
    const before: Array<[Path[number], unknown]> = isList
      ? [...value.entries()]
      : Object.entries(value);
    const after = before.map(([step, item]) => walk(item, [...path, step]));
    if (before.every(([, item], index) => Object.is(item, after[index]))) return value;
    passed.delete(value);
    return isList ? after : Object.fromEntries(before.map(([step], index) => [step, after[index]]));
  };
  return walk(root, []);
}

/**
 * Finds the key of a job whose input has placeholders for its parents' results. A key function that
 * reads one is refused.
 */
function findKeyWithoutResults(
  findKey: NonNullable<CheckedJobOptions["key"]>,
  input: unknown,
): string | undefined {
  const { proxy: gap, revoke } = Proxy.revocable({}, {});
  revoke();
  try {
    return findKey(replacePlanned(input, () => gap));
  } catch (cause) {
    const message = "workflow: a key must be found without the results of parents";
    throw new JobwardenError("INVALID", message, { cause });
  }
}

const parent: Check<Placeholder | number> = (value, what) =>
  value instanceof Placeholder ? value : jobId(value, what);
const planChecks = { ...jobChecks, parents: listOf(parent) };

function plan(
  producer: Producer,
  drafts: Drafts,
  name: string,
  given: unknown,
  options: unknown,
): Placeholder {
  const { parents = [], ...jobOptions } = readOptions("workflow", options, planChecks);
  const uses: Array<[Path, Placeholder]> = [];
  const input = replacePlanned(given, (job, path) => {
    uses.push([path, job]);
    return null;
  });
  const planned = [
    ...parents.filter((job) => job instanceof Placeholder),
    ...uses.map(([, job]) => job),
  ];
  if (planned.some((job) => job.drafts !== drafts)) {
    throw new JobwardenError("INVALID", "workflow: a planned job belongs to another workflow");
  }
  // An input with placeholders is checked later, when the results are filled in before the run.
  const { schema, ...unchecked } = producer.tasks.get(name);
  const task = schema && uses.length === 0 ? { ...unchecked, schema } : unchecked;
  const findKey = jobOptions.key ?? task.key;
  if (findKey && uses.length > 0) jobOptions.key = () => findKeyWithoutResults(findKey, given);
  producer.draft(
    task,
    [input],
    { ...jobOptions, parents: parents.filter((job) => typeof job === "number") },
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
  return new Placeholder(drafts, drafts.jobs.length - 1);
}

/** Builds a graph of jobs and writes it, all or nothing. A job can only name earlier ones, so it has no cycle. */
export function enqueueWorkflow(
  producer: Producer,
  stored: StoredJobs,
  build: unknown,
  options: unknown,
): Promise<unknown> {
  const read = readOptions("workflow", options, { transaction });
  const drafts: Drafts = { jobs: [], checks: [] };
  let isBuilt = false;
  const add = (task: string, input?: unknown, jobOptions?: unknown) => {
    if (isBuilt) throw new JobwardenError("INVALID", "workflow: build has already returned");
    return plan(producer, drafts, task, input, jobOptions);
  };
  const shape = callback<(plan: typeof add) => unknown>(build, "workflow: build")(add);
  isBuilt = true;
  if (isThenable(shape)) {
    shape.then(ignore, ignore);
    throw new JobwardenError("INVALID", "workflow: build must not be async");
  }
  refuseUnique("workflow", drafts.jobs);
  return producer.add(drafts, read.transaction).then((added) => {
    const handles = stored.handles(drafts.jobs, added);
    return replacePlanned(shape, ({ index }) => handles[index]);
  });
}
