// An import fans out to a job for each region. Its worker is killed halfway; another resumes from
// the checkpoints and joins the totals.
//   npx tsx examples/resumable-import.ts
import { fork } from "node:child_process";
import { once } from "node:events";
import { writeSync } from "node:fs";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { createQueue, type TaskContext } from "jobwarden/queue";

const REGIONS = ["north", "east", "south", "west"];
const PAGES = 6;
const ORDERS_PER_PAGE = 50;

// The first worker is this same file, started with the folder as its argument.
const [, , given] = process.argv;
const isDoomed = given !== undefined;
const folder = given ?? (await mkdtemp(join(tmpdir(), "import-")));
let fetched = 0;

/** Written at once, since a kill loses whatever is buffered. */
const say = (line: string) => writeSync(1, `${isDoomed ? "first" : "second"} worker: ${line}\n`);

/** Stands in for a slow API. */
async function fetchOrders(region: string, page: number) {
  if (isDoomed && ++fetched > (REGIONS.length * PAGES) / 2) process.kill(process.pid, "SIGKILL");
  await setTimeout(20);
  say(`fetched ${region} ${page}`);
  return Array.from({ length: ORDERS_PER_PAGE }, (_, index) => {
    const number = (page - 1) * ORDERS_PER_PAGE + index + 1;
    return { id: `${region}-${number}`, amount: number };
  });
}

async function importRegion(region: string, { step, progress }: TaskContext) {
  let total = 0;
  for (let page = 1; page <= PAGES; page++) {
    // A step that was cut short runs again, so it overwrites its file instead of adding to one.
    total += await step(`page ${page}`, async () => {
      const orders = await fetchOrders(region, page);
      await writeFile(join(folder, `${region}-${page}.json`), JSON.stringify(orders));
      return orders.reduce((sum, { amount }) => sum + amount, 0);
    });
    progress((100 * page) / PAGES);
  }
  return total;
}

async function importAll(
  _: undefined,
  ctx: TaskContext<unknown, { importRegion: typeof importRegion }>,
) {
  const regions = await ctx.step("list", () => {
    say("listed the regions");
    return REGIONS;
  });
  const children = await ctx.enqueueMany("regions", "importRegion", regions);
  const totals = await Promise.all(children.map((child) => child.await()));
  return totals.reduce((sum, total) => sum + total, 0);
}

const queue = await createQueue({
  store: `sqlite:${join(folder, "jobs.db")}`,
  tasks: { importAll, importRegion },
});

if (isDoomed) await queue.work({ concurrency: 2, missingAfter: "1s" });
else {
  const job = await queue.enqueue("importAll");
  const [, signal] = await once(fork(new URL(import.meta.url), [folder]), "exit");
  console.log(`\nThe first worker ended with ${signal}. It left:`);
  for (const { input, state, steps } of (await queue.jobs({ tasks: ["importRegion"] })).jobs) {
    console.log(`  ${input}: ${state}, ${Object.keys(steps).length} of ${PAGES} pages stored`);
  }
  console.log();

  await queue.work({ concurrency: 2, heartbeatInterval: "250ms" });
  const total = await job.await();
  console.log(`\nThe orders come to ${total}, from ${(await queue.stats()).finished} jobs.`);
  await queue.close();
  await rm(folder, { recursive: true });
}
