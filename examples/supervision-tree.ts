// A supervision tree recovers from a killed worker, then from a killed actor.
//   npx tsx examples/supervision-tree.ts
import { EventEmitter, once } from "node:events";
import { setTimeout } from "node:timers/promises";
import { createPool, type Pool, type Self, supervise } from "jobwarden";

type Request = { reply: (invoiceNumber: number) => void };

const starts = new EventEmitter();

/** Hands out invoice numbers. Its state is local, so a restart begins afresh. */
async function counter(self: Self<Request>): Promise<void> {
  let last = 0;
  starts.emit("counter");
  for await (const { reply } of self) reply(++last);
}

const app = await supervise(
  [
    { id: "counter", run: counter },
    { id: "printers", start: () => createPool({ size: 2 }) },
  ],
  { name: "app", onError: (reason, id) => console.log(`${id} exited: ${reason}`) },
);

/** Looks the child up each time: after a restart it is a new actor. */
function nextNumber(): Promise<number> | undefined {
  return app.child("counter")?.ask<number>((reply) => ({ reply }));
}

const printers = app.child("printers") as Pool;
const jobs = printers.asyncPerformMany(
  [await nextNumber(), await nextNumber(), await nextNumber()],
  async (number, { attempt, signal }) => {
    await setTimeout(100, undefined, { signal });
    return `invoice ${number} printed on attempt ${attempt}`;
  },
  { attempts: 2, backoff: "10ms" },
);

await new Promise((started) => printers.on("started", started));
console.log(app.tree());

console.log("\nKilling the worker that has invoice 1");
const worker = printers.workers().find(({ job }) => job === jobs[0]);
worker?.kill();
for (const job of jobs) console.log(await job);

console.log("\nKilling the counter");
const restarted = once(starts, "counter");
app.child("counter")?.kill();
await restarted;
console.log(`the new counter gives ${await nextNumber()}\n`);

console.log(app.tree());
await app.stop();
