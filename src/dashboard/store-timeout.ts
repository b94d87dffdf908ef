import { endsWithin, formatDuration, JobwardenError } from "../base/index.js";

/**
 * Rejects with `UNAVAILABLE` after `ms`. The queue itself retries through an outage for longer than
 * a person or a scraper will wait.
 */
export async function withStoreTimeout<T>(ms: number, request: Promise<T>): Promise<T> {
  if (await endsWithin(ms, request)) return request;
  throw new JobwardenError("UNAVAILABLE", `The store has not answered for ${formatDuration(ms)}`);
}
