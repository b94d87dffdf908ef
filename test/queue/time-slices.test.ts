// A worker lets other code run when its time slice is over. On a real clock that can be at any point, so these
// tests choose the points.
import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { shouldYield } from "../../src/base/async/event-loop.js";
import { range } from "../support/index.js";
import { openQueue } from "../support/queue.js";
import { stores } from "../support/stores.js";

vi.mock("../../src/base/async/event-loop.js", async (importOriginal) => {
  const original = await importOriginal();
  const shouldYield = vi.fn();
  // The original asks the real clock whether to yield.
  const afterThisTick = (work) =>
    shouldYield() ? original.resumeLater(work) : original.afterThisTick(work);
  return { ...original, shouldYield, afterThisTick };
});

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
    for (const check of range(20)) {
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

  test("fills each batch, in order, while jobs are ready", async () => {
    const calls = [];
    const runMany = (inputs) => void calls.push(inputs.join(""));
    const queue = await openQueue(open(), { note: { runMany, batchSize: 3 } });
    const options = fc.record({
      concurrency: fc.integer({ min: 1, max: 3 }),
      prefetch: fc.integer({ min: 0, max: 3 }),
    });
    const sliceEnds = fc.array(fc.boolean(), { minLength: 60, maxLength: 60 });
    const property = fc.asyncProperty(options, sliceEnds, async (options, sliceEnds) => {
      await queue.enqueueMany("note", range(9));
      let checks = 0;
      shouldYield.mockImplementation(() => sliceEnds[checks++] ?? false);
      await queue.drain(options);
      expect(calls.splice(0)).toEqual(["012", "345", "678"]);
    });
    await fc.assert(property, { seed: 1, numRuns: 40, endOnFailure: true });
  });
});
