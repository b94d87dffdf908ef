import { MAX_POSTPONEMENTS } from "../../actor/index.js";
import { type Backoff, decode, encode, exponential } from "../../base/index.js";

/** The job options that only workers read, stored as one JSON value. */
export interface Policy {
  attempts?: number;
  timeout?: number;
  backoff?: Backoff;
  maxPostponements?: number;
}

const DEFAULT_POLICY: Required<Policy> = {
  attempts: 1,
  timeout: Number.POSITIVE_INFINITY,
  backoff: exponential(1000, 3_600_000),
  maxPostponements: MAX_POSTPONEMENTS,
};

const POLICY_OPTIONS = Object.keys(DEFAULT_POLICY) as Array<keyof Policy>;

/** The stored form of the policy in these options, or null if they set none. A function cannot be stored, and is left out. */
export function writePolicy(options: Policy): string | null {
  let stored: Record<string, unknown> | undefined;
  for (const name of POLICY_OPTIONS) {
    const value = options[name];
    if (value !== undefined && typeof value !== "function") stored = { ...stored, [name]: value };
  }
  return stored ? encode(stored, "The options") : null;
}

/** Parses a stored policy. */
export function readPolicy(stored: string | null): Policy {
  return (decode(stored) ?? {}) as Policy;
}

/**
 * The policy that a job runs under. Each option comes from the first of these that sets it: the call of
 * `enqueue`, the task in the process that enqueued, the task in the worker, and the built-in default.
 * `stored` has the first two.
 */
export function resolvePolicy(stored: string | null, task: Policy | undefined): Required<Policy> {
  const own = readPolicy(stored);
  return {
    attempts: own.attempts ?? task?.attempts ?? DEFAULT_POLICY.attempts,
    timeout: own.timeout ?? task?.timeout ?? DEFAULT_POLICY.timeout,
    backoff: own.backoff ?? task?.backoff ?? DEFAULT_POLICY.backoff,
    maxPostponements:
      own.maxPostponements ?? task?.maxPostponements ?? DEFAULT_POLICY.maxPostponements,
  };
}
