// Regression tests for bugs that the random histories found, each reduced to its smallest case.
import { describe, expect, test } from "vitest";
import { gate } from "../../support/index.js";
import { openTimed, stateOf, untilInfo } from "../../support/queue.js";
import { stores } from "../../support/stores.js";

describe.each(stores)("$name", ({ open }) => {
  const tasks = { echo: (input) => input };

  /** Opens a queue with a "failed" listener, so that failures are not printed. */
  async function openQuiet(definitions) {
    const queue = await openTimed(open, definitions);
    queue.on("failed", () => {});
    return queue;
  }

  for (const mode of ["keep", "rerun"]) {
    test(`${mode}: an enqueue without expiry outlasts its duplicate's`, async () => {
      const queue = await openQuiet(tasks);
      const unique = { key: "a", mode };
      await queue.enqueue("echo", 1, { unique, expire: 1000 });
      const second = await queue.enqueue("echo", 2, { unique });
      queue.pass(1000);
      await queue.drain();
      expect(await stateOf(second)).toBe("finished");
    });
  }

  test("an enqueue is not merged into a duplicate that is past its expiry", async () => {
    const queue = await openQuiet(tasks);
    await queue.enqueue("echo", 1, { unique: "a", expire: 1000 });
    queue.pass(5000);
    const second = await queue.enqueue("echo", 2, { unique: "a", expire: 1000 });
    await queue.drain();
    expect(await stateOf(second)).toBe("finished");
  });

  test("debounce: an enqueue without expiry outlasts a later one's", async () => {
    const queue = await openQuiet(tasks);
    const options = { unique: { key: "a", mode: "debounce" }, delay: 100 };
    const first = await queue.enqueue("echo", 1, options);
    await queue.enqueue("echo", 2, { ...options, expire: 1000 });
    queue.pass(1000);
    await queue.drain();
    expect(await stateOf(first)).toBe("finished");
  });

  test("an enqueue without parents does not fail with its duplicate's", async () => {
    const queue = await openQuiet(tasks);
    const parent = await queue.enqueue("echo", 0);
    await queue.enqueue("echo", 1, { unique: "a", parents: [parent] });
    const second = await queue.enqueue("echo", 2, { unique: "a" });
    await parent.cancel();
    await queue.drain();
    expect(await stateOf(second)).toBe("finished");
  });

  test("an enqueue is not cancelled with its duplicate's maker", async () => {
    const queue = await openQuiet({
      ...tasks,
      async make(_, ctx) {
        await ctx.enqueue("child", "echo", 1, { unique: "a" });
        await ctx.snooze("1h");
      },
    });
    const maker = await queue.enqueue("make");
    await queue.run(maker.id);
    const second = await queue.enqueue("echo", 2, { unique: "a" });
    await maker.cancel();
    await queue.drain();
    expect(await stateOf(second)).toBe("finished");
  });

  test("a tick is not skipped for a job that is past its expiry", async () => {
    const queue = await openQuiet({ ...tasks, idle() {} });
    await queue.schedule("a", { task: "echo", every: 3000, expire: 1000, overlap: "skip" });
    queue.pass(3000);
    await queue.drain({ tasks: ["idle"] });
    queue.pass(3000);
    expect(await queue.drain()).toMatchObject({ finished: 1 });
  });

  test("a step that ends after a cancel and a retry is not repeated", async () => {
    const [began, mayEnd] = [gate(), gate()];
    let charges = 0;
    async function charge() {
      began.open();
      await mayEnd.opened;
      return ++charges;
    }
    const queue = await openQuiet({ pay: (_, { step }) => step("charge", charge) });
    const job = await queue.enqueue("pay", null, { key: "account" });
    const worker = await queue.work();
    await began.opened;
    await job.cancel();
    await job.retry();
    mayEnd.open();
    await job.await();
    await worker.stop();
    expect(charges).toBe(1);
  });

  test("running a failed parent by hand has its child wait again, as a retry does", async () => {
    const mayEnd = gate();
    const queue = await openQuiet({ ...tasks, slow: () => mayEnd.opened });
    const parent = await queue.enqueue("slow");
    const child = await queue.enqueue("echo", 1, { parents: [parent] });
    await parent.cancel();
    const outcome = queue.run(parent.id);
    await untilInfo(child, { state: "waiting", waitsFor: "parents" });
    mayEnd.open();
    await outcome;
  });

  test("a job that cannot be prefetched is not overtaken by later ones that can", async () => {
    const started = [];
    const mayEnd = gate();
    const queue = await openQuiet({
      async note(name) {
        started.push(name);
        await mayEnd.opened;
      },
    });
    await queue.enqueue("note", "first");
    await queue.enqueue("note", "expiring", { expire: "1h" });
    const last = await queue.enqueue("note", "last", { priority: -1 });
    await queue.work({ concurrency: 1, prefetch: 2 });
    mayEnd.open();
    await last.await();
    expect(started).toEqual(["first", "expiring", "last"]);
  });
});
