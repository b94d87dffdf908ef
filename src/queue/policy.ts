import { type Backoff, decode, encode, exponential } from "../base/index.js";

/** The part of a job's options that only workers read. What it lacks comes from the worker's task. */
export interface Policy {
  attempts?: number;
  timeout?: number;
  backoff?: Backoff;
}

const DEFAULT_BACKOFF = exponential(1000, 3_600_000);

/** The stored form of a policy: null if it says nothing. */
export function writePolicy({ attempts, timeout, backoff }: Policy): string | null {
  const fields = Object.entries({ attempts, timeout, backoff }).filter(
    ([, value]) => typeof value === "number",
  );
  return fields.length > 0 ? encode(Object.fromEntries(fields), "The options") : null;
}

/** Undoes `writePolicy`. */
export function readPolicy(stored: string | null): Policy {
  return (decode(stored) ?? {}) as Policy;
}

/** The policy that a job runs under. */
export function policyOf(stored: string | null, task: Policy | undefined): Required<Policy> {
  const own = readPolicy(stored);
  return {
    attempts: own.attempts ?? task?.attempts ?? 1,
    timeout: own.timeout ?? task?.timeout ?? Number.POSITIVE_INFINITY,
    backoff: own.backoff ?? task?.backoff ?? DEFAULT_BACKOFF,
  };
}
