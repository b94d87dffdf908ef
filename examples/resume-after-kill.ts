// A worker is killed in the middle of a job. The next one finishes it, and skips the steps already done.
//   npx tsx examples/resume-after-kill.ts
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { createQueue, type TaskContext } from "jobwarden/queue";

const [doomedStore] = process.argv.slice(2);
const who = doomedStore ? "first worker" : "second worker";

async function publish(chapters: number, { step, signal }: TaskContext): Promise<string> {
  let pages = 0;
  for (let chapter = 1; chapter <= chapters; chapter++) {
    pages += await step(`chapter ${chapter}`, async () => {
      console.log(`${who}: rendering chapter ${chapter}`);
      if (doomedStore && chapter === 3) process.kill(process.pid, "SIGKILL");
      return setTimeout(50, 10 * chapter, { signal });
    });
  }
  return `${pages} pages`;
}

if (doomedStore) {
  const queue = await createQueue({ store: doomedStore, tasks: { publish } });
  // The default is 30 seconds, which is long to watch.
  await queue.work({ missingAfter: "1s" });
} else {
  const folder = await mkdtemp(join(tmpdir(), "resume-"));
  const store = `sqlite:${join(folder, "jobs.db")}`;
  const queue = await createQueue({ store, tasks: { publish } });
  const job = await queue.enqueue("publish", 4);

  const [, signal] = await once(fork(fileURLToPath(import.meta.url), [store]), "exit");
  console.log(`the first worker got ${signal}, and the job is still ${(await job.info()).state}`);

  await queue.work({ missingAfter: "1s" });
  const result = await job.await();
  const { losses, errors } = await job.info();
  console.log(`${result}, after ${losses} lost worker and ${errors.length} failed attempts`);
  await queue.close();
  await rm(folder, { recursive: true });
}
