import { describe, expect, test } from "vitest";
import { z } from "zod";
import { memoryStore } from "../../src/store/memory/index.js";
import { range, untilAborted } from "../support/index.js";
import { openQueue, openTimed, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const echo = (input) => input;
const check = (n) => (n < 0 ? Promise.reject(new RangeError(`${n} is negative`)) : n);
const tasks = {
  echo,
  check,
  add: ({ a, b }) => a + b,
  strict: { run: echo, schema: z.object({ n: z.number() }) },
  survey: async (_, { parents }) => (await parents()).map(({ id, ...parent }) => parent),
};
const codeOf = (job) => job.await().catch((error) => error.code);

describe.each(stores)("workflows on $name", ({ open }) => {
  test("results flow through a diamond to their places, beside parents that only order", async () => {
    const queue = await openQueue(open(), tasks);
    const earlier = await queue.enqueue("echo", "earlier");
    const { sides, join, label } = await queue.workflow((plan) => {
      const gatekeeper = plan("echo", "unused");
      const top = plan("echo", 1);
      const sides = [10, 20].map((b) => plan("add", { a: top, b }));
      const date = plan("echo", new Date(0));
      const input = { sides: sides.toReversed(), deep: { date, top }, ["__proto__"]: top };
      return { sides, join: plan("echo", input, { parents: [earlier, gatekeeper] }), label: "x" };
    });
    expect(await queue.drain({ concurrency: 4 })).toMatchObject({ finished: 7 });
    expect(Object.entries(await join.await())).toEqual([
      ["sides", [21, 11]],
      ["deep", { date: new Date(0), top: 1 }],
      ["__proto__", 1],
    ]);
    expect(await sides[0].await()).toBe(11);
    expect(label).toBe("x");
  });

  test("a failure reaches all but lax descendants, and a retry of the parent revives them", async () => {
    let isFixed = false;
    const queue = await openQueue(open(), { ...tasks, flaky: () => check(isFixed ? 5 : -1) });
    const jobs = await queue.workflow((plan) => {
      const top = plan("flaky");
      const lax = plan("echo", [top, plan("echo", 1)], { lax: true });
      return { top, lax, last: plan("add", { a: plan("echo", top), b: 1 }) };
    });
    await queue.drain();
    expect(await codeOf(jobs.last)).toBe("PARENT_FAILED");
    expect(await jobs.lax.await()).toEqual([undefined, 1]);
    isFixed = true;
    await jobs.top.retry();
    await queue.drain();
    expect(await jobs.last.await()).toBe(6);
  });

  test("a removed parent fails a job that needs it, and leaves a gap for a lax one", async () => {
    const queue = await openTimed(open, tasks);
    const [unfinished, finished] = await queue.workflow((plan) =>
      [{ delay: "1h" }, {}].map((options) => {
        const [parent, other] = [plan("echo", 1, options), plan("echo", 2)];
        const child = (lax) => plan("echo", [parent, other], { lax, delay: 10 });
        return { parent, strict: child(false), lax: child(true) };
      }),
    );
    await queue.drain();
    await Promise.all([unfinished.parent.remove(), finished.parent.remove()]);
    queue.pass(10);
    await queue.drain();
    expect(await codeOf(unfinished.strict)).toBe("PARENT_FAILED");
    expect(await codeOf(finished.strict)).toBe("NOT_FOUND");
    expect(await codeOf(unfinished.lax)).toEqual([undefined, 2]);
    expect(await codeOf(finished.lax)).toEqual([undefined, 2]);
  });

  test("a graph with an unknown parent is not written at all", async () => {
    const queue = await openQueue(open(), tasks);
    const graph = queue.workflow((plan) => plan("echo", plan("echo", 1), { parents: ["999"] }));
    await expect(graph).rejects.toMatchObject({ code: "NOT_FOUND" });
    expect((await queue.jobs()).total).toBe(0);
  });

  test("a join of more parents than one read takes gets each result in its place", async () => {
    const queue = await openQueue(open(), tasks);
    const join = await queue.workflow((plan) =>
      plan(
        "echo",
        range(520).map((n) => plan("echo", n)),
      ),
    );
    await queue.drain({ concurrency: 200 });
    expect(await join.await()).toEqual(range(520));
  });
});

describe.each(stores)("batches on $name", ({ open }) => {
  test("a batch counts its jobs, gives their values in order, and can be found by its id", async () => {
    const queue = await openQueue(open(), tasks);
    const batch = await queue.enqueueBatch("check", [3, 1, 2]);
    await queue.enqueue("check", 4);
    await queue.runOne();
    const found = await queue.batch(batch.id);
    const counts = { total: 3, waiting: 2, running: 0, finished: 1, failed: 0, cancelled: 0 };
    expect(await found.progress()).toEqual(counts);
    await expect(found.await({ timeout: 1 })).rejects.toMatchObject({ code: "AWAIT_TIMEOUT" });
    await queue.drain();
    expect(await batch.await()).toEqual([3, 1, 2]);
    expect(await found.await()).toEqual([3, 1, 2]);
    expect(batch.onEnd).toBeUndefined();
    expect(await queue.batch("unknown")).toBeUndefined();
  });

  test("the first failure rejects a wait, a cancel ends the rest, and the last job sees it all", async () => {
    const run = (n, { signal }) => (n === 0 ? untilAborted(signal) : check(n));
    const queue = await openQueue(open(), { ...tasks, run });
    const batch = await queue.enqueueBatch("run", [1, -1, 0, 2], { onEnd: { task: "survey" } });
    await queue.work({ concurrency: 1 });
    await expect(batch.await()).rejects.toThrow(new RangeError("-1 is negative"));
    await untilInfo(batch.jobs[2], { state: "running" });
    expect(await statesOf([batch.onEnd])).toEqual(["waiting"]);
    expect(await batch.cancel("enough")).toBe(2);
    const states = ["finished", "failed", "cancelled", "cancelled"];
    expect((await batch.outcomes()).map(({ status }) => status)).toEqual(states);
    expect(await batch.onEnd.await()).toEqual([
      { state: "finished", result: 1, error: undefined },
      { state: "failed", result: undefined, error: new RangeError("-1 is negative") },
      ...Array(2).fill({ state: "cancelled", result: undefined, error: "enough" }),
    ]);
    expect(await batch.progress()).toMatchObject({ total: 4, cancelled: 2 });
  });

  test("an empty batch has ended", async () => {
    const queue = await openQueue(open(), tasks);
    const batch = await queue.enqueueBatch("echo", [], { onEnd: { task: "survey" } });
    await queue.drain();
    expect(await batch.await()).toEqual([]);
    expect(await batch.onEnd.await()).toEqual([]);
  });
});

test("a job whose parent is being run again does not go on without its result", async () => {
  const once = (input, { attempt }) => (attempt > 1 ? input : check(-1));
  const queue = await openTimed(memoryStore, { echo, once });
  const { parent, child } = await queue.workflow((plan) => {
    const parent = plan("echo", 1);
    return { parent, child: plan("once", parent, { attempts: 3, backoff: 10 }) };
  });
  await queue.drain();
  await parent.retry({ delay: 15 });
  for (const _ of range(2)) {
    queue.pass(10);
    await queue.drain();
  }
  const { result, errors } = await child.info();
  expect(result).toBe(1);
  expect(errors[1].error.code).toBe("CONFLICT");
  await expect(child.retry({ parents: [] })).rejects.toMatchObject({ code: "INVALID" });
});

test("a schema checks an input once the results are in it", async () => {
  const queue = await openQueue(memoryStore(), tasks);
  const jobs = await queue.workflow((plan) =>
    [1, "1"].map((n) => plan("strict", { n: plan("echo", n) })),
  );
  await queue.drain();
  expect(await Promise.all(jobs.map(codeOf))).toEqual([{ n: 1 }, "INVALID"]);
});

test("a key is found from the parts of an input that are known", async () => {
  const queue = await openQueue(memoryStore(), {
    echo,
    keyed: { run: echo, key: ({ user }) => user },
  });
  const job = await queue.workflow((plan) => plan("keyed", { user: 7, data: plan("echo", 1) }));
  expect(await job.info()).toMatchObject({ key: "7", input: { user: 7, data: null } });
});

test("where results belong is stored as earlier releases stored it", async () => {
  const store = memoryStore();
  const queue = await openQueue(store, tasks);
  const { id } = await queue.workflow((plan) => plan("echo", { a: [plan("echo"), plan("echo")] }));
  const { jobs } = await store.read([Number(id)]);
  expect(jobs[0].meta).toBe('{"flows":[[["a",0],0],[["a",1],1]]}');
});

const cyclic = [];
cyclic.push(cyclic);
const shared = range(60).reduce((inner) => [inner, inner], []);
const keyed = (key) => (plan) => plan("echo", { user: plan("echo") }, { key });

test.each([
  ["an unknown task", (plan) => plan("ecko"), "INVALID"],
  ["an input that fails its schema", (plan) => plan("strict", { n: "1" }), "INVALID"],
  ["a cyclic input", (plan) => plan("echo", cyclic), "INVALID"],
  ["an input that is shared exponentially", (plan) => plan("echo", shared), "TOO_LARGE"],
  ["a planned job in a map", (plan) => plan("echo", new Map([[1, plan("echo")]])), "INVALID"],
  ["a unique job", (plan) => plan("echo", 0, { unique: "u" }), "INVALID"],
  ["a key that is a result", keyed(({ user }) => user), "INVALID"],
  ["a key that is made from a result", keyed(({ user }) => `user:${user}`), "INVALID"],
  ["a key that is part of a result", keyed(({ user }) => user?.id), "INVALID"],
  ["an async builder", async (plan) => plan("echo", await 1), "INVALID"],
])("a workflow with %s is refused whole", async (_, build, code) => {
  const queue = await openQueue(memoryStore(), tasks, { maxSize: 10_000 });
  const graph = queue.workflow((plan) => plan("echo") && build(plan));
  await expect(graph).rejects.toMatchObject({ code });
  expect((await queue.jobs()).total).toBe(0);
});

test("a plan and its jobs are of no use once their builder has returned", async () => {
  const queue = await openQueue(memoryStore(), tasks);
  let kept;
  await queue.workflow((plan) => {
    kept = { plan, job: plan("echo") };
  });
  expect(() => kept.plan("echo")).toThrow("already returned");
  await expect(queue.workflow((plan) => plan("echo", kept.job))).rejects.toThrow(
    "another workflow",
  );
  await expect(queue.enqueue("echo", kept.job)).rejects.toMatchObject({ code: "INVALID" });
});

test.each([{ unique: "u" }, { onEnd: {} }, { onEnd: { task: "strict", input: 1 } }, { onend: {} }])(
  "a batch with %j is refused whole",
  async (options) => {
    const queue = await openQueue(memoryStore(), tasks);
    await expect(queue.enqueueBatch("echo", [1], options)).rejects.toMatchObject({
      code: "INVALID",
    });
    expect((await queue.jobs()).total).toBe(0);
  },
);
