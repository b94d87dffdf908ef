import type { JobInfo } from "../../queue/index.js";
import { formatFullTime } from "./format.js";

/** What a job has stopped at and until when, as in `the message "paid", with no limit`. Undefined if nothing. */
export function describeAwaiting({ awaiting, time }: JobInfo): string | undefined {
  if (!awaiting) return undefined;
  const { type, name, until } = awaiting;
  const what = type === "sleep" ? `the end of the sleep "${name}"` : `the message "${name}"`;
  return `${what}, ${until ? `until ${formatFullTime(until, time)}` : "with no limit"}`;
}
