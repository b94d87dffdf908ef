import { type Backoff, decode, encode, exponential } from "../../base/index.js";

/**
 * The job options that only workers read, stored as one JSON value. A missing one comes from the
 * worker's task.
 */
export interface Policy {
  attempts?: number;
  timeout?: number;
  backoff?: Backoff;
}

const DEFAULT_BACKOFF = exponential(1000, 3_600_000);

/** The stored form of a policy, or null if it sets nothing. A backoff function is left out. */
export function writePolicy({ attempts, timeout, backoff }: Policy): string | null {
  const fields = Object.entries({ attempts, timeout, backoff }).filter(
    ([, value]) => typeof value === "number",
  );
  return fields.length > 0 ? encode(Object.fromEntries(fields), "The options") : null;
}

/** Parses a stored policy. */
export function readPolicy(stored: string | null): Policy {
  return (decode(stored) ?? {}) as Policy;
}

/** The policy that a job runs under: its own options, then its task's, then the defaults. */
export function resolvePolicy(stored: string | null, task: Policy | undefined): Required<Policy> {
  const own = readPolicy(stored);
  return {
    attempts: own.attempts ?? task?.attempts ?? 1,
    timeout: own.timeout ?? task?.timeout ?? Number.POSITIVE_INFINITY,
    backoff: own.backoff ?? task?.backoff ?? DEFAULT_BACKOFF,
  };
}
