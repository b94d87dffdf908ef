import { JobwardenError } from "../../base/index.js";
import { hasEnded } from "../../job/index.js";
import type { JobInfo, StoredJob } from "../../queue/index.js";

function explainRefusal({ state, messages }: JobInfo, name: string): string {
  if (hasEnded(state)) return `it has ended (${state})`;
  if (Object.hasOwn(messages, name)) return "it already has a message of that name";
  return "its wait for that message has timed out";
}

/** Sends a job a message. Throws `CONFLICT`, with the reason, if the job does not take it. */
export async function deliverMessage(job: StoredJob, name: string, value: unknown): Promise<void> {
  if (await job.send(name, value)) return;
  const reason = explainRefusal(await job.info(), name);
  throw new JobwardenError("CONFLICT", `Job ${job.id} did not take "${name}": ${reason}`);
}
