// A worker lets other code run when its time slice is over. On a real clock that can be at any point, so these
// tests choose the point, and try each in turn.
import { describe, expect, test, vi } from "vitest";
import { shouldYield } from "../../src/base/async/event-loop.js";
import { range } from "../support/index.js";
import { openQueue } from "../support/queue.js";
import { stores } from "../support/stores.js";

vi.mock("../../src/base/async/event-loop.js", async (importOriginal) => ({
  ...(await importOriginal()),
  shouldYield: vi.fn(),
}));

/** Ends the time slice once, at the check with this number. */
function endSliceAt(number) {
  let checks = 0;
  shouldYield.mockImplementation(() => checks++ === number);
}

describe.each(stores)("wherever its time slice ends, a worker on $name", ({ open }) => {
  /** Runs four jobs with prefetch, once for each point. `optionsOfSecond` are for the second job's enqueue. */
  async function expectStartsInOrder(handleFirst, optionsOfSecond) {
    const started = [];
    async function note(number, ctx) {
      started.push(number);
      if (number === 0) await handleFirst(ctx);
    }
    const queue = await openQueue(open(), { note, child() {} });
    for (const check of range(12)) {
      for (const n of range(4)) await queue.enqueue("note", n, n === 1 ? optionsOfSecond : {});
      endSliceAt(check);
      const worker = await queue.work({ concurrency: 1, prefetch: 3 });
      await expect.poll(() => started).toHaveLength(4);
      await worker.stop();
      expect(started.splice(0), `The slice ended at check ${check}`).toEqual(range(4));
    }
  }

  test("keeps the order when it gives back a job that cannot be prefetched", async () => {
    await expectStartsInOrder(() => {}, { expire: "1h" });
  });

  test("keeps the order when it gives back its prefetched jobs for a handler that waits", async () => {
    await expectStartsInOrder(async (ctx) => {
      const child = await ctx.enqueue("child", "child");
      // The handler stops waiting at once, so that its slot is free before the worker's next time slice.
      await Promise.race([child.await(), new Promise(process.nextTick)]);
    }, {});
  });
});
