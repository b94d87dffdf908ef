import { encode, JobwardenError, record } from "../base/index.js";
import { type Notes, refuseDelayWithAt } from "../job/index.js";
import type { NewJob, Pairs } from "../store/index.js";
import { bounded, escapeKey, expiryOf, startOf } from "./names.js";
import type { JobTerms } from "./options.js";
import { type Policy, writePolicy } from "./policy.js";
import type { Task } from "./tasks.js";

/** A change of notes as a store takes it: null or undefined removes the note. */
export function encodeNotes(fields: Notes, maxSize: number): Array<[string, string | null]> {
  return Object.entries(record(fields, "note: fields")).map(([name, value]) => [
    escapeKey(name, "The name of a note"),
    encode(value ?? undefined, `The note "${name}"`, maxSize),
  ]);
}

/** Whether a stored key is the one that a debounced or rerun job of this task gets if it is given none. */
export function isOwnKey(key: string | null, task: string): boolean {
  return key?.startsWith(`${task}\t`) ?? false;
}

/** Works out once what the jobs of one call share, and returns what makes the job for each input. */
export function drafter(
  task: Task,
  given: JobTerms,
  maxSize: number,
): (input: unknown, what: string) => NewJob {
  refuseDelayWithAt("enqueue", given);
  const terms = { ...task, ...given } as JobTerms & Policy;
  const { key: keyOf, unique } = terms;
  const mode = unique?.mode ?? "keep";
  if (mode === "debounce" && !terms.delay) {
    throw new JobwardenError("INVALID", 'enqueue: the unique mode "debounce" needs a delay');
  }
  // A job that is debounced or rerun has a key of its own, which can take a rate.
  if (!keyOf && (given.keyConcurrency || (given.keyRate && mode === "keep"))) {
    throw new JobwardenError("INVALID", "enqueue: keyConcurrency and keyRate need a key");
  }
  const queue = terms.queue ?? "default";
  const policy = writePolicy(terms);
  const runAt = startOf(terms);
  const expires = expiryOf(terms.expire);
  const notes = (terms.notes ? encodeNotes(terms.notes, maxSize) : []).filter(
    ([, json]) => json !== null,
  ) as Pairs;
  const parents = terms.parents ? [...new Set(terms.parents)] : [];
  const rate = terms.keyRate ?? null;
  const keyConcurrency = bounded(terms.keyConcurrency ?? 1);

  return (input, what) => {
    const encoded = encode(input, what, maxSize);
    const [key, uniqueKey] = [keyOf?.(input), unique?.key(input)];
    // A task's name has no tab in it, and neither has an escaped key, so these can collide with nothing.
    const uniqueName =
      uniqueKey === undefined ? null : `${task.name}\t${escapeKey(uniqueKey, "The unique key")}`;
    // The run that follows a started job must wait for it, which is just what a key does.
    const ownKey = mode === "keep" ? null : uniqueName;
    const keyName = key === undefined ? ownKey : escapeKey(key, "The key");
    const concurrency = key === undefined ? 1 : keyConcurrency;
    return {
      task: task.name,
      queue,
      input: encoded,
      priority: terms.priority || 0,
      policy,
      meta: null,
      lax: terms.lax ?? false,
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
  };
}
