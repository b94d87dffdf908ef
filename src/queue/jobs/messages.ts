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
  const readStored = async () => {
    const { job } = await readJob(client.retrying, id);
    return { state: toState(job.status), message: job.steps.find(([each]) => each === step)?.[1] };
  };

  const before = await readStored();
  if (hasEnded(before.state) || before.message !== undefined) return false;
  await client.update({ id, step: [step, message], wakeIfStep: toStepName("wait", name) });
  client.hint("ready");
  return (await readStored()).message === message;
}
