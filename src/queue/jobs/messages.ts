import { randomBytes } from "node:crypto";
import { encode, text } from "../../base/index.js";
import { hasEnded } from "../../job/index.js";
import { toState } from "../../store/index.js";
import { readJob } from "../client/job-reader.js";
import type { StoreClient } from "../client/store-client.js";
import { toStepName, writeMessage } from "../format/waits.js";

/** `job.send`. Resolves to whether this call's message is the one that the job has under that name. */
export async function sendMessage(
  client: StoreClient,
  id: number,
  name: string,
  value: unknown,
): Promise<boolean> {
  client.requireVersion2("send");
  const step = toStepName("message", text(name, "send: name"));
  const json = encode(value, `The message "${name}"`, client.settings.maxSize);
  const message = writeMessage(randomBytes(8).toString("hex"), json);
  const waitStep = toStepName("wait", name);
  const readStored = async () => {
    const { now, job } = await readJob(client.retrying, id);
    const steps = new Map(job.steps);
    // A wait has timed out at its deadline, even if no worker has run the job since.
    const isLate = hasEnded(toState(job.status)) || now > Number(steps.get(waitStep));
    return { isLate, message: steps.get(step) };
  };

  const before = await readStored();
  if (before.isLate || before.message !== undefined) return false;
  await client.update({ id, step: [step, message], wakeIfStep: waitStep });
  client.hint("ready");
  return (await readStored()).message === message;
}
