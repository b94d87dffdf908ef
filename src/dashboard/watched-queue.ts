import { checkThat, endsWithin, formatDuration, JobwardenError } from "../base/index.js";
import type { AnyQueue } from "../queue/index.js";

/** The check for a `queue` option. */
export const watchedQueue = checkThat<AnyQueue>(
  "a queue (await createQueue)",
  (value) => typeof (value as AnyQueue | null)?.history === "function",
);

/** A queue keeps trying through an outage, for longer than a person or a scraper will wait. */
export async function answerWithin<T>(ms: number, reading: Promise<T>): Promise<T> {
  if (await endsWithin(ms, reading)) return reading;
  throw new JobwardenError("UNAVAILABLE", `The store has not answered for ${formatDuration(ms)}`);
}
