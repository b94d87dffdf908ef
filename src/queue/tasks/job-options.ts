import {
  type Check,
  type Checked,
  checkThat,
  duration,
  flag,
  invalid,
  isObject,
  limit,
  listOf,
  oneOf,
  readOptions,
  record,
} from "../../base/index.js";
import { attemptChecks, keyFinder, startChecks } from "../../job/index.js";
import { rate as poolRate } from "../../pool/index.js";
import type { NewJob, RateLimit } from "../../store/index.js";
import { jobId, name } from "../format/names.js";
import { toStoredCount, toStoredDuration } from "../format/numbers.js";

/** Checks a `Rate`, as a store takes it. */
export const rate: Check<RateLimit> = (value, what) => {
  const { limit, per } = poolRate(value, what);
  return { limit: toStoredCount(limit), per: toStoredDuration(per) };
};

const uniqueChecks = { key: keyFinder, mode: oneOf(["keep", "debounce", "rerun"]), for: duration };

/** A `Unique`, checked. */
export interface CheckedUnique {
  key: ReturnType<typeof keyFinder>;
  mode: NewJob["uniqueMode"];
  /** 0 if it was not given. */
  period: number;
}

const unique: Check<CheckedUnique> = (value, what) => {
  const given = typeof value === "object" && value !== null ? value : { key: value };
  const { key, mode = "keep", for: period = 0 } = readOptions(what, given, uniqueChecks);
  if (!key) throw invalid(what, "a key, or an object with one", value);
  if (period > 0 && mode !== "keep") throw invalid(`${what}: mode`, '"keep" if for is given', mode);
  return { key, mode, period: toStoredDuration(period) };
};

const storedBackoff: Check<number> = (value, what) => {
  if (typeof value !== "function") return duration(value, what);
  throw invalid(what, "a duration: a function cannot be stored, so give it to the task", value);
};

/** The checks for `TaskDefaults`. */
export const taskDefaultChecks = {
  ...attemptChecks,
  priority: startChecks.priority,
  delay: duration,
  expire: duration,
  queue: name,
  key: keyFinder,
  keyConcurrency: limit(1),
  keyRate: rate,
  unique,
};

/** The checks for `StoredJobOptions`. */
export const jobChecks = {
  ...taskDefaultChecks,
  ...startChecks,
  backoff: storedBackoff,
  parents: listOf(jobId),
  lax: flag,
  notes: record,
};

/** `StoredJobOptions`, checked. */
export type CheckedJobOptions = Checked<typeof jobChecks>;

/** Checks a `transaction`. What kind of object it must be is for the store to say. */
export const transaction = checkThat<object>(
  "a connection or a transaction",
  // Those of Knex and postgres.js are functions.
  (value) => isObject(value) || typeof value === "function",
);

/** The checks for `EnqueueOptions`. */
export const enqueueChecks = { ...jobChecks, transaction };
