import { expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { openTimed } from "../support/queue.js";

/** A queue whose store is busy for jobs with the input "locked", until `commit` is called. */
async function openBusy(options) {
  let isLocked = true;
  const open = (clock) => {
    const store = memoryStore(clock);
    const enqueueOne = async (insertion) =>
      isLocked && insertion.jobs.some(({ input }) => input === '"locked"')
        ? { refused: "busy" }
        : (await store.enqueue([insertion]))[0];
    return { ...store, enqueue: (insertions) => Promise.all(insertions.map(enqueueOne)) };
  };
  const queue = await openTimed(open, { echo: (input) => input }, options);
  return Object.assign(queue, {
    commit() {
      isLocked = false;
    },
  });
}

test("an enqueue that waits for a transaction holds up only later ones of its key", async () => {
  const queue = await openBusy();
  const locked = queue.enqueue("echo", "locked", { key: "k" });
  await queue.enqueue("echo", "beside it");
  const behind = queue.enqueue("echo", "behind it", { key: "k" });
  await queue.enqueue("echo", "another key", { key: "other" });
  expect((await queue.stats()).enqueued).toBe(2);
  queue.commit();
  await queue.close();
  expect((await locked).id).toBe("3");
  expect((await behind).id).toBe("4");
});

test("it gives up after retryFor, having stored nothing", async () => {
  const queue = await openBusy({ retryFor: 30 });
  await expect(queue.enqueue("echo", "locked")).rejects.toMatchObject({
    code: "UNAVAILABLE",
    message: expect.stringContaining("a transaction that is still open"),
  });
  expect((await queue.stats()).enqueued).toBe(0);
});

test("a schedule that waits for one holds up no other, and fires after it", async () => {
  const queue = await openBusy();
  for (const input of ["locked", "free"]) {
    await queue.schedule(input, { every: "1m", task: "echo", input });
  }
  queue.pass(60_000);
  expect((await queue.drain()).finished).toBe(1);
  queue.commit();
  expect((await queue.drain()).finished).toBe(1);
});
