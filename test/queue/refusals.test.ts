import { describe, expect, test, vi } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { openQueue, openTimed } from "../support/queue.js";
import { stores } from "../support/stores.js";

test.each(["cancelMany", "retryMany", "removeMany"])(
  "%s refuses a filter whose fields are all undefined, and takes {} for every job",
  async (change) => {
    const queue = await openQueue(memoryStore(), { boom: () => Promise.reject("boom") });
    await queue.enqueueMany("boom", [1, 2]);
    await queue.runOne();
    for (const filter of [{ batch: undefined }, { ids: undefined, tasks: undefined }]) {
      await expect(queue[change](filter)).rejects.toMatchObject({
        code: "INVALID",
        message: expect.stringContaining("it would match every job"),
      });
    }
    await expect(queue[change](Promise.resolve({ tasks: [] }))).rejects.toThrow("a plain object");
    expect(await queue.stats()).toMatchObject({ waiting: 1, failed: 1 });
    expect(await queue[change]({ batch: undefined, tasks: ["other"] })).toBe(0);
    expect(await queue[change]({})).toBe(change === "removeMany" ? 2 : 1);
  },
);

describe.each(stores)("run on $name", ({ open }) => {
  test.each([
    ["its task's concurrency", { concurrency: 1 }],
    ["its task's rate", { rate: { limit: 2, per: "1h" } }],
    ["its key", { key: "k" }],
  ])("changes nothing when it is refused for %s", async (_, limit) => {
    const queue = await openTimed(open, { task: { run: (input) => input, ...limit } });
    const finished = await queue.enqueue("task", "receipt");
    await queue.drain();
    const delayed = await queue.enqueue("task", "later", { delay: "30d" });
    await queue.enqueue("task", "in the way");
    await (await queue.register()).dequeue();
    for (const job of [finished, delayed]) {
      const before = await job.info();
      await expect(queue.run(job.id)).rejects.toMatchObject({ code: "CONFLICT" });
      expect(await job.info()).toEqual(before);
    }
  });

  test("says so if the job is past its expiry", async () => {
    const queue = await openTimed(open, { task() {} });
    queue.on("failed", () => {});
    const job = await queue.enqueue("task", 0, { expire: "1m" });
    queue.pass(60_000);
    await expect(queue.run(job.id)).rejects.toThrow("it has just expired");
  });

  test("gives an ended job one attempt, and leaves a waiting job its others", async () => {
    const run = vi.fn(() => Promise.reject("no"));
    const queue = await openQueue(open(), { task: { run, attempts: 3, backoff: 0 } });
    queue.on("failed", () => {});
    const job = await queue.enqueue("task");
    await queue.run(job.id);
    await queue.drain();
    expect(run).toHaveBeenCalledTimes(3);
    await queue.run(job.id);
    await queue.drain();
    expect((await job.info()).state).toBe("failed");
    expect(run).toHaveBeenCalledTimes(4);
  });
});
