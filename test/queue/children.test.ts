import { setImmediate as turn } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { gate, range, untilAborted } from "../support/index.js";
import { openQueue, overlapMeter, stateOf, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const echo = (input) => input;
const awaitAll = (jobs) => Promise.all(jobs.map((job) => job.await()));
const countOf = async (queue, filter) => (await queue.jobs(filter)).total;

/** A task that counts the leaves of a binary tree of jobs, and a meter of how many work at once. */
function treeTask() {
  const meter = overlapMeter();
  const work = () => meter.during(() => turn().then(turn));
  async function tree(depth, { enqueueMany }) {
    await work();
    if (depth === 0) return 1;
    const [left, right] = await enqueueMany("children", "tree", [depth - 1, depth - 1]);
    const first = await left.await();
    await work();
    return first + (await right.await());
  }
  return { meter, tree };
}

describe.each(stores)("a job's children on $name", ({ open }) => {
  test.each([{}, { prefetch: 4 }, { concurrency: 4, limits: { tree: 1 } }])(
    "run in its place, one at a time and to any depth, with %j",
    async (options) => {
      const { meter, tree } = treeTask();
      const queue = await openQueue(open(), { tree });
      const roots = await queue.enqueueMany("tree", [2, 2, 0]);
      await queue.work({ concurrency: 1, ...options });
      expect(await awaitAll(roots)).toEqual([4, 4, 1]);
      expect(meter.max).toBe(1);
    },
  );

  test("are found again by a rerun, which adds none", async () => {
    const ids = [];
    async function run(_, { enqueue, enqueueMany, attempt }) {
      const none = await enqueueMany("none", "echo", []);
      const jobs = [await enqueue("one", "echo", attempt), ...none];
      jobs.push(...(await enqueueMany("many", "echo", new Set("ab"))));
      ids.push(jobs.map(({ id }) => id));
      if (attempt === 1) throw new Error("again");
      return awaitAll(jobs);
    }
    const queue = await openQueue(open(), { echo, parent: { run, attempts: 2, backoff: 0 } });
    const job = await queue.enqueue("parent");
    await queue.work({ concurrency: 1 });
    expect(await job.await()).toEqual([1, "a", "b"]);
    expect(ids[1]).toEqual(ids[0]);
    expect(await countOf(queue)).toBe(4);
    expect(await (await queue.job(ids[0][0])).info()).toMatchObject({ maker: job.id });
  });

  test("are cancelled with it, down the tree and however they were enqueued", async () => {
    const aborted = gate();
    const tasks = {
      echo,
      top: async (_, { enqueue }) => (await enqueue("middle", "middle")).await(),
      async middle(_, { enqueue, signal }) {
        await (await enqueue("done", "echo")).await();
        await queue.enqueue("echo", 0, { delay: "1h" });
        await untilAborted(signal).finally(aborted.open);
      },
    };
    const queue = await openQueue(open(), tasks);
    const job = await queue.enqueue("top");
    await queue.work({ concurrency: 1 });
    await expect.poll(() => countOf(queue)).toBe(4);
    await job.cancel("enough");
    await aborted.opened;
    const cancelled = { state: "cancelled", error: "enough" };
    const { jobs } = await queue.jobs();
    expect(jobs).toMatchObject([cancelled, { state: "finished" }, cancelled, cancelled]);
    expect(await (await queue.enqueue("echo", "next")).await()).toBe("next");
  });
});

test.each([{}, { prefetch: 2 }, { concurrency: 3, limits: { parent: 1 } }])(
  "a waiting job lends nothing to the backlog, with %j",
  async (options) => {
    const started = [];
    async function parent(name, { enqueue }) {
      started.push(name);
      await (await enqueue("child", "echo", 0, { delay: 40 })).await();
      started.push(`${name} is done`);
    }
    const queue = await openQueue(memoryStore(), { echo, parent });
    const jobs = await queue.enqueueMany("parent", ["a", "b"]);
    await queue.work({ concurrency: 1, ...options });
    await awaitAll(jobs);
    expect(started).toEqual(["a", "a is done", "b", "b is done"]);
  },
);

test("lending under a task's limit waits for no poll, and other tasks go on meanwhile", async () => {
  const release = gate();
  async function parent(isRoot, { enqueueMany }) {
    if (!isRoot) return;
    await awaitAll(await enqueueMany("same", "parent", [false, false, false]));
    await awaitAll(await enqueueMany("slow", "slow", [0]));
  }
  const tasks = { parent, echo, slow: () => release.opened };
  const queue = await openQueue(memoryStore(), tasks, { pollInterval: "1h" });
  await queue.work({ limits: { parent: 1 } });
  const job = await queue.enqueue("parent", true);
  await expect.poll(() => countOf(queue, { tasks: ["slow"], states: ["running"] })).toBe(1);
  expect(await (await queue.enqueue("echo", "other")).await()).toBe("other");
  release.open();
  await job.await();
});

test("a graceful stop runs the children of running jobs, and nothing else", async () => {
  const { tree } = treeTask();
  const [started, go] = [gate(), gate()];
  const root = (depth, ctx) => {
    started.open();
    return go.opened.then(() => tree(depth, ctx));
  };
  const queue = await openQueue(memoryStore(), { tree, root });
  const jobs = await queue.enqueueMany("root", [2, 2]);
  const worker = await queue.work({ concurrency: 1, prefetch: 1 });
  await untilInfo(jobs[0], { state: "running" });
  // A job is "running" once it is claimed, but a stop releases it if its handler has not started.
  await started.opened;
  const stopped = worker.stop();
  go.open();
  await stopped;
  expect(await statesOf(jobs)).toEqual(["finished", "waiting"]);
  expect(await countOf(queue)).toBe(8);
});

test("a job that is cut short while it waits finds its children on another worker", async () => {
  const release = gate();
  const child = (_, { signal }) => Promise.race([release.opened, untilAborted(signal)]);
  const parent = async (_, { enqueue }) => (await enqueue("child", "child")).await();
  const queue = await openQueue(memoryStore(), { parent, child });
  const job = await queue.enqueue("parent");
  const worker = await queue.work({ concurrency: 1 });
  await expect.poll(() => countOf(queue, { states: ["running"] })).toBe(2);
  await worker.stop({ grace: 0 });
  release.open("done");
  expect(await queue.drain()).toEqual({ finished: 2, failed: 0, retried: 0 });
  expect(await job.await()).toBe("done");
});

test("a slot that was lent on is not lent twice when the job in the middle gives up", async () => {
  const [running, release] = [gate(), gate()];
  const tasks = {
    echo,
    async top(_, { enqueue }) {
      await awaitAll([await enqueue("middle", "middle"), await enqueue("sibling", "echo")]);
    },
    async middle() {
      const leaf = await queue.enqueue("leaf");
      const giveUp = new AbortController();
      void running.opened.then(() => giveUp.abort());
      await leaf.await({ signal: giveUp.signal }).catch(() => {});
    },
    leaf: () => running.open() ?? release.opened,
  };
  const queue = await openQueue(memoryStore(), tasks);
  const job = await queue.enqueue("top");
  await queue.work({ concurrency: 1 });
  await expect.poll(() => countOf(queue, { tasks: ["middle"], states: ["finished"] })).toBe(1);
  expect(await countOf(queue, { tasks: ["echo"], states: ["waiting"] })).toBe(1);
  release.open();
  await job.await();
});

test("a wait for a batch, a workflow or a plain enqueue lends the slot too", async () => {
  async function parent() {
    const batch = await queue.enqueueBatch("echo", range(3));
    const last = await queue.workflow((plan) => plan("echo", plan("echo", "flowed")));
    return {
      batch: await batch.await(),
      workflow: await last.await(),
      plain: await (await queue.enqueue("echo", 1)).await(),
    };
  }
  const queue = await openQueue(memoryStore(), { echo, parent });
  const job = await queue.enqueue("parent");
  await queue.runOne();
  expect(await job.await()).toEqual({ batch: [0, 1, 2], workflow: "flowed", plain: 1 });
});

test("a child's failure is its maker's to handle, and a maker's failure leaves its children", async () => {
  async function parent(_, { enqueue }) {
    const child = await enqueue("bad", "boom");
    await enqueue("later", "echo", 0, { delay: "1h" });
    expect(await child.outcome()).toMatchObject({ status: "failed", error: { name: "TypeError" } });
    await child.await();
  }
  const boom = () => Promise.reject(new TypeError("boom"));
  const queue = await openQueue(memoryStore(), { echo, parent, boom });
  const job = await queue.enqueue("parent");
  await queue.drain();
  await expect(job.await()).rejects.toThrow(new TypeError("boom"));
  expect(await countOf(queue, { states: ["waiting"] })).toBe(1);
});

test.each([
  ["its key", { key: "k" }, ({ enqueue }) => enqueue("c", "echo", 0, { key: "k" })],
  ["its task's one slot", { concurrency: 1 }, ({ enqueue }) => enqueue("c", "parent", "child")],
  ["its unique key", { unique: "u" }, ({ enqueue }) => enqueue("c", "parent", "child")],
  ["its end", {}, ({ enqueue, id }) => enqueue("c", "echo", 0, { parents: [id] })],
])("waiting for a child that needs %s rejects with DEADLOCK", async (_, options, make) => {
  const run = async (input, ctx) => input ?? (await make(ctx)).await({ timeout: "5s" });
  const queue = await openQueue(memoryStore(), { echo, parent: { run, ...options } });
  const job = await queue.enqueue("parent");
  await queue.drain();
  expect(await stateOf(job)).toBe("failed");
  await expect(job.await()).rejects.toMatchObject({ code: "DEADLOCK" });
});
