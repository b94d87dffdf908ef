// The worker process. Start as many as you need.
import { setTimeout as sleep } from "node:timers/promises";
import { createQueue } from "jobwarden/queue";
import { openDatabase } from "./database.js";
import { handlers } from "./handlers.js";
import { stopRequested } from "./signals.js";

/** Stands in for a mail service. */
async function sendMail(to: string, subject: string): Promise<void> {
  console.log(`Sending "${subject}" to ${to}`);
  await sleep(500);
}

const { db, store } = await openDatabase({ migrate: false });
const queue = await createQueue({ store, tasks: handlers, app: { db, sendMail } });
await queue.work({ concurrency: 4 });
console.log("The worker is ready");

await stopRequested;
// A job that is still running after the grace goes back to the queue, for another worker.
await queue.close({ grace: "20s" });
await db.destroy();
console.log("The worker has stopped");
