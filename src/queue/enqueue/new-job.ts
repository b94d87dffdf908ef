import { encode, JobwardenError } from "../../base/index.js";
import { refuseDelayWithAt } from "../../job/index.js";
import type { NewJob, Pairs } from "../../store/index.js";
import { escapeKey } from "../format/names.js";
import { toExpiry, toRunAt, toStoredCount } from "../format/numbers.js";
import { type Policy, writePolicy } from "../format/policy.js";
import { encodeNotes } from "../format/values.js";
import type { CheckedJobOptions } from "../tasks/job-options.js";
import type { Task } from "../tasks/registry.js";

/**
 * Whether a stored key is the implicit one of a job whose unique mode is debounce or rerun. See
 * `implicitKey` below.
 */
export function isUniqueKey(key: string | null, task: string): boolean {
  return key?.startsWith(`${task}\t`) ?? false;
}

/**
 * Merges a task's defaults with the options of one call, and returns a function that builds the
 * `NewJob` for each input. This is where an enqueue option becomes a stored field.
 */
export function newJobFactory(
  task: Task,
  given: CheckedJobOptions,
  maxSize: number,
): (input: unknown, what: string) => NewJob {
  refuseDelayWithAt("enqueue", given);
  const options = { ...task, ...given } as CheckedJobOptions & Policy;
  const { key: findKey, unique } = options;
  const mode = unique?.mode ?? "keep";
  if (mode === "debounce" && !options.delay) {
    throw new JobwardenError("INVALID", 'enqueue: the unique mode "debounce" needs a delay');
  }
  // A job whose unique mode is debounce or rerun has an implicit key, which a `keyRate` can apply
  // to.
  if (!findKey && (given.keyConcurrency || (given.keyRate && mode === "keep"))) {
    throw new JobwardenError("INVALID", "enqueue: keyConcurrency and keyRate need a key");
  }
  const queue = options.queue ?? "default";
  const policy = writePolicy(options);
  const runAt = toRunAt(options);
  const expires = toExpiry(options.expire);
  const notes = (options.notes ? encodeNotes(options.notes, maxSize) : []).filter(
    ([, json]) => json !== null,
  ) as Pairs;
  const parents = options.parents ? [...new Set(options.parents)] : [];
  const rate = options.keyRate ?? null;
  const keyConcurrency = toStoredCount(options.keyConcurrency ?? 1);

  return (input, what) => {
    const encoded = encode(input, what, maxSize);
    const [key, uniqueKey] = [findKey?.(input), unique?.key(input)];
    // A task's name has no tab in it, and neither has an escaped key, so these can collide with nothing.
    const uniqueName =
      uniqueKey === undefined ? null : `${task.name}\t${escapeKey(uniqueKey, "The unique key")}`;
    // In the modes debounce and rerun, a duplicate of a started job is added, and must wait for that job.
    // Giving both the same key makes it wait.
    const implicitKey = mode === "keep" ? null : uniqueName;
    const keyName = key === undefined ? implicitKey : escapeKey(key, "The key");
    const concurrency = key === undefined ? 1 : keyConcurrency;
    const job: NewJob = {
      task: task.name,
      queue,
      input: encoded,
      priority: options.priority || 0,
      policy,
      meta: null,
      lax: options.lax ?? false,
      key: keyName === null ? null : { name: keyName, concurrency, rate },
      unique: uniqueName,
      uniqueMode: mode,
      batch: null,
      maker: null,
      runAt,
      expires,
      notes,
      parents,
      siblings: [],
    };
    if (unique && uniqueName !== null && mode === "keep") job.uniqueFor = unique.period;
    return job;
  };
}
