import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { coded } from "../support/in-process.js";
import { range } from "../support/index.js";
import { openQueue, openTimed, stateOf, statesOf } from "../support/queue.js";
import { stores } from "../support/stores.js";

/** `sum` adds its input to its parents' results. `flaky` fails until `mend` is called. */
async function setUp(open = memoryStore) {
  const runs = [];
  let isBroken = true;
  const queue = await openTimed(open, {
    async sum(n, { parents, id }) {
      runs.push(id);
      return (await parents()).reduce((sum, { result = 0 }) => sum + result, n);
    },
    flaky: (n) => (isBroken ? Promise.reject(new Error("broken")) : n),
    report: async (_, { parents }) =>
      (await parents()).map(({ state, result, error }) => [state, result ?? error]),
  });
  const mend = () => {
    isBroken = false;
  };
  return {
    queue,
    runs,
    mend,
    after: (parents, n = 0, more = {}) => queue.enqueue("sum", n, { parents, ...more }),
  };
}

describe.each(stores)("parents on $name", ({ open }) => {
  test("a failure fails a whole diamond, and a retry revives it, so that the join runs once", async () => {
    const { queue, runs, mend, after } = await setUp(open);
    const top = await queue.enqueue("flaky", 1);
    const sides = [await after([top], 10), await after([top], 100)];
    const join = await after(sides);
    expect(await queue.stats()).toMatchObject({ waiting: 4, blocked: 3 });
    await queue.drain();
    await expect(join.await()).rejects.toEqual(coded("PARENT_FAILED"));
    await expect(join.retry()).rejects.toThrow("retry the parent");
    mend();
    await top.retry();
    expect(await statesOf([...sides, join])).toEqual(["waiting", "waiting", "waiting"]);
    await queue.drain({ concurrency: 4 });
    expect(await join.await()).toBe(112);
    expect(runs).toEqual([...sides, join].map(({ id }) => id));
  });
});

describe("a child", () => {
  test("that is lax runs once its parents have ended, and sees how", async () => {
    const { queue } = await setUp();
    const parents = [
      await queue.enqueue("sum", 1),
      await queue.enqueue("flaky"),
      await queue.enqueue("sum", 2, { delay: "1h" }),
    ];
    const child = await queue.enqueue("report", null, { parents, lax: true });
    await queue.drain();
    expect(await child.info()).toMatchObject({ waitsFor: "parents" });
    await parents[2].cancel("why");
    await queue.drain();
    expect(await child.await()).toEqual([
      ["finished", 1],
      ["failed", new Error("broken")],
      ["cancelled", "why"],
    ]);
  });

  test.each([
    ["is cancelled", (parent) => parent.cancel()],
    ["is removed unfinished", (parent) => parent.remove()],
    ["expires", (_, queue) => queue.pass(10) ?? queue.repair()],
  ])("fails when its parent %s", async (_, end) => {
    const { queue, after } = await setUp();
    const parent = await queue.enqueue("sum", 1, { expire: 10 });
    const grandchild = await after([await after([parent])]);
    await end(parent, queue);
    expect((await grandchild.info()).error).toEqual(coded("PARENT_FAILED"));
  });

  test("waits through its parent's retries, and outlives a finished parent's removal", async () => {
    const { queue, mend, after } = await setUp();
    const parent = await queue.enqueue("flaky", 1, { attempts: 2, backoff: 10 });
    const child = await after([parent], 5);
    await queue.drain();
    expect(await stateOf(child)).toBe("waiting");
    mend();
    await queue.run(parent.id);
    await parent.remove();
    await queue.drain();
    expect(await child.await()).toBe(5);
    expect(await child.parents()).toEqual([]);
  });

  test("of a parent that has failed fails at once, and can be retried lax or with other parents", async () => {
    const { queue, after } = await setUp();
    const [bad, good] = [await queue.enqueue("flaky"), await queue.enqueue("sum", 7)];
    await queue.drain();
    const children = [await after([bad]), await after([bad])];
    expect(await statesOf(children)).toEqual(["failed", "failed"]);
    await children[0].retry({ lax: true });
    await children[1].retry({ parents: [good] });
    await queue.drain();
    expect(await Promise.all(children.map((child) => child.await()))).toEqual([0, 7]);
  });

  test("is not revived if it was cancelled, failed by itself or has another bad parent", async () => {
    const { queue, after } = await setUp();
    const [first, second] = await queue.enqueueMany("flaky", [1, 2]);
    const children = [
      await after([first]),
      await queue.enqueue("flaky", 0, { parents: [first], lax: true }),
      await after([first, second]),
    ];
    await children[0].cancel();
    await queue.drain();
    await first.retry();
    expect(await statesOf(children)).toEqual(["cancelled", "failed", "failed"]);
  });
});

describe("wide graphs", { timeout: 120_000 }, () => {
  const WIDTH = 10_000;
  const tasks = { step: (fails) => (fails ? Promise.reject(new Error("no")) : undefined) };

  test("10,000 parents, one of which fails, fail their child, which runs once after the retry", async () => {
    let runs = 0;
    let fails = true;
    const queue = await openQueue("sqlite::temp:", {
      step: (n) => tasks.step(fails && n === 5000),
      join: () => ++runs,
    });
    const parents = await queue.enqueueMany("step", range(WIDTH));
    const join = await queue.enqueue("join", null, { parents });
    await queue.drain({ concurrency: 500 });
    await expect(join.await()).rejects.toEqual(coded("PARENT_FAILED"));
    fails = false;
    await parents[5000].retry();
    await queue.drain();
    expect(await join.await()).toBe(1);
    expect(runs).toBe(1);
  });

  test("one parent fails its 10,000 children before a drain ends", async () => {
    const queue = await openQueue("sqlite::temp:", tasks);
    await queue.enqueueMany("step", range(WIDTH), {
      parents: [await queue.enqueue("step", true)],
    });
    await queue.drain();
    expect(await queue.stats()).toMatchObject({ failed: WIDTH + 1, waiting: 0 });
  });
});
