import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { root } from "../support/index.js";
import { jsonLines, project } from "./support.js";

const TASKS = `
import { threadId } from "node:worker_threads";
import { RetryAfterError } from "${pathToFileURL(join(root, "dist/index.js"))}";

const where = () => process.pid + ":" + threadId;

class Doubler {
  #factor = 2;
  runMany(inputs) { return inputs.map((n) => n * this.#factor); }
}

export const tasks = {
  sizes: {
    batchSize: 3,
    batchWait: "1m",
    runMany: (inputs, ctx) =>
      inputs.map((n) => (n < 0 ? new RangeError("negative") : [n, ctx.jobs.length, where()])),
  },
  double: new Doubler(),
  approve: async (_, ctx) => [await ctx.waitFor("approval"), where()],
  limited() { throw new RetryAfterError("1h", { hold: "all", cause: new Error("Slow down") }); },
  flaky: { attempts: 2, backoff: "1h", run() { throw new Error("no"); } },
};

export const queueOptions = {
  middleware: [async (_, ctx, next) => { await ctx.note({ middleware: where() }); return next(); }],
};`;

test.each([
  ["in the worker", ""],
  ["in a thread", " --isolate thread"],
  ["in a process", " --isolate process"],
])("runMany, middleware, waitFor and RetryAfterError work %s", async (_, isolate) => {
  const { open, start, run, json } = project({ "tasks.mjs": TASKS });
  const queue = await open();
  const sizes = await queue.enqueueMany("sizes", [1, -1, 2]);
  const [double, approve] = [await queue.enqueue("double", 21), await queue.enqueue("approve")];
  await queue.enqueue("limited");
  await queue.enqueue("flaky");
  const worker = start(`worker --tasks tasks.mjs -j 1 -I 50ms${isolate}`);
  const main = `${worker.child.pid}:0`;
  const handler = isolate ? expect.not.stringMatching(`^${main}$`) : main;

  expect(await Promise.all(sizes.map((job) => job.outcome()))).toMatchObject([
    { value: [1, 3, handler] },
    { error: { name: "RangeError" } },
    { value: [2, 3, handler] },
  ]);
  expect(await double.await()).toBe(42);
  await expect.poll(async () => (await approve.info()).awaiting?.name).toBe("approval");
  await json(`send ${approve.id} approval {"ok":true}`);
  expect(await approve.await()).toEqual([{ ok: true }, handler]);
  for (const job of [...sizes, approve]) {
    expect((await job.info()).notes).toEqual({ middleware: main });
  }

  await worker.prints("postponed job 6 limited for 1h, holding its task: Error: Slow down");
  await worker.prints("retrying job 7 flaky (attempt 1, again in 1h): Error: no");
  await expect
    .poll(async () => (await json("stats")).tasks.slice(-3))
    .toMatchObject([
      { task: "flaky", failureShare: 1 },
      { task: "limited", failureShare: 0, postponed: 1 },
      { task: "sizes", attempts: 3, failed: 1 },
    ]);
  expect((await run("stats")).stdout).toMatch(/^sizes +3 +[\d.]+\/s +33\.3% +0 +\S+s$/m);
});

test("the JSON log has an event of its own for a postponement", async () => {
  const { open, start } = project({ "tasks.mjs": TASKS });
  await (await open()).enqueue("limited");
  const worker = start("worker --tasks tasks.mjs --json --quiet");
  await worker.prints("postponed");
  expect(jsonLines(worker.result.stdout)).toContainEqual(
    expect.objectContaining({ event: "postponed", level: "info", delay: 3_600_000 }),
  );
});
