import { describe, expect, test, vi } from "vitest";
import { coded } from "../support/in-process.js";
import { gate, range } from "../support/index.js";
import { openQueue, openTimed, untilInfo } from "../support/queue.js";
import { sharedStores, stores } from "../support/stores.js";

const DAY = 86_400_000;
const approve = (_, ctx) => ctx.waitFor("approval", { timeout: "7d" });

/** A store that calls `hook` once, just before the first call for which `isWanted` is true. */
const withHook = (open, method, isWanted, hook) => async (options) => {
  const store = await open(options);
  let hasFired = false;
  async function call(...args) {
    if (!hasFired && args[0].some(isWanted)) {
      hasFired = true;
      await hook();
    }
    return store[method](...args);
  }
  return { ...store, [method]: call };
};

describe.each(stores)("durable waits on $name", ({ open }) => {
  test("a message does not shorten the delay of a retry", async () => {
    const queue = await openTimed(open, { task: (_, ctx) => ctx.waitFor("answer") });
    const job = await queue.enqueue("task");
    await queue.drain();
    await job.cancel();
    await job.retry({ delay: "1d" });
    expect(await job.send("answer", 42)).toBe(true);
    expect(await queue.drain()).toMatchObject({ finished: 0 });
    queue.pass(DAY);
    await queue.drain();
    expect(await job.await()).toBe(42);
  });

  test("a sleeping job has no slot, spends no attempt, and keeps its time through an early run", async () => {
    const work = vi.fn();
    async function task(_, ctx) {
      for (const day of [1, 2]) {
        await ctx.step(`mail ${day}`, () => void work(day));
        await ctx.sleep(`mail ${day}`, "1d");
      }
      return ctx.attempt;
    }
    const queue = await openTimed(open, { task });
    const job = await queue.enqueue("task");
    await queue.drain();
    const until = new Date(queue.clock.now + DAY);
    queue.pass(DAY - 1);
    await queue.run(job.id);
    expect(await job.info()).toMatchObject({
      state: "waiting",
      delayed: until,
      awaiting: { type: "sleep", name: "mail 1", until },
    });
    for (const ms of [1, DAY]) {
      queue.pass(ms);
      await queue.drain();
    }
    expect(await job.await()).toBe(1);
    expect(work.mock.calls).toEqual([[1], [2]]);
    const { steps, retries, awaiting } = await job.info();
    expect([Object.keys(steps), retries, awaiting]).toEqual([["mail 1", "mail 2"], 0, undefined]);
  });

  test.each([[new Map([["by", 1n]])], [undefined], [null], ['a,"b]']])(
    "a message of %o wakes its job, and a second is not applied",
    async (value) => {
      const queue = await openTimed(open, { approve });
      const job = await queue.enqueue("approve");
      await queue.drain();
      expect(await job.send("other", 1)).toBe(true);
      expect((await job.info()).awaiting).toEqual({
        type: "message",
        name: "approval",
        until: new Date(queue.clock.now + 7 * DAY),
      });
      expect([await job.send("approval", value), await job.send("approval", "again")]).toEqual([
        true,
        false,
      ]);
      await queue.drain();
      expect(await job.await()).toEqual(value);
      expect((await job.info()).messages).toEqual({ approval: value, other: 1 });
      expect(await job.send("after the end")).toBe(false);
    },
  );

  test("an early message is kept, and ends neither a delay nor a sleep", async () => {
    const task = (_, ctx) => ctx.sleep("first", "1d").then(() => approve(_, ctx));
    const queue = await openTimed(open, { task });
    const job = await queue.enqueue("task", undefined, { delay: "1d" });
    expect(await job.send("approval", "yes")).toBe(true);
    expect((await job.info()).waitsFor).toBe("delay");
    for (const state of ["waiting", "finished"]) {
      queue.pass(DAY);
      await queue.drain();
      expect((await job.info()).state).toBe(state);
    }
    expect(await job.await()).toBe("yes");
  });

  test("of many messages at once, just one is applied", async () => {
    const queue = await openQueue(open(), { approve });
    await queue.work();
    const job = await queue.enqueue("approve");
    const results = await Promise.all(range(10).map((n) => job.send("approval", n)));
    expect(results.filter(Boolean)).toHaveLength(1);
    expect(await job.await()).toBe(results.indexOf(true));
  });

  test("a timeout stands in later attempts, and a later message is refused", async () => {
    const seen = [];
    async function task(_, ctx) {
      seen.push(
        await approve(_, ctx).catch((error) =>
          error.code === "AWAIT_TIMEOUT" ? error.code : Promise.reject(error),
        ),
      );
      await ctx.sleep("remind", "1d");
    }
    const queue = await openTimed(open, { task });
    const job = await queue.enqueue("task");
    await queue.drain();
    queue.pass(7 * DAY);
    await queue.drain();
    expect(await job.send("approval", "too late")).toBe(false);
    queue.pass(DAY);
    await queue.drain();
    expect(seen).toEqual(["AWAIT_TIMEOUT", "AWAIT_TIMEOUT"]);
    expect((await job.info()).messages).toEqual({});
  });

  test("a message after the deadline is refused, even if no worker has run the job since", async () => {
    const queue = await openTimed(open, { approve });
    const job = await queue.enqueue("approve");
    await queue.drain();
    queue.pass(7 * DAY + 1);
    expect(await job.send("approval", "too late")).toBe(false);
    await queue.drain();
    await expect(job.await()).rejects.toEqual(coded("AWAIT_TIMEOUT"));
  });

  test("a sleep can end at a date, also one that has passed", async () => {
    async function task(_, ctx) {
      await ctx.sleep("past", new Date(0));
      await ctx.sleep("trial", until);
    }
    const queue = await openTimed(open, { task });
    const until = new Date(queue.clock.now + DAY);
    const job = await queue.enqueue("task");
    await queue.drain();
    expect((await job.info()).awaiting).toEqual({ type: "sleep", name: "trial", until });
    queue.pass(DAY);
    expect((await queue.drain()).finished).toBe(1);
  });

  test.each([
    ["the wait is stored", "update", ({ step }) => step?.[0].startsWith("wait"), 0],
    ["the job is released", "exchange", ({ unlessStep }) => unlessStep, 0],
    ["the timeout is stored", "update", ({ step }) => step?.[1] === "null", 7 * DAY],
  ])("a message that comes just before %s is not lost", async (_, method, isWanted, ms) => {
    let [shared, wasApplied] = [];
    const keep = async (options) => (shared = await open(options));
    const send = async () => {
      wasApplied = await (await sender.job(job.id)).send("approval", "just in time");
    };
    const queue = await openTimed(withHook(keep, method, isWanted, send), { approve });
    const sender = await openQueue({ ...shared, close: async () => {} });
    const job = await queue.enqueue("approve");
    await queue.drain();
    queue.pass(ms);
    await queue.drain();
    expect([wasApplied, (await job.info()).result]).toEqual([true, "just in time"]);
  });

  test("a waiting job keeps its key, can be cancelled, and has no limit by default", async () => {
    const queue = await openTimed(open, {
      task: { run: (name, ctx) => name && ctx.waitFor(name), key: "k" },
    });
    const [first, second] = await queue.enqueueMany("task", ["go", undefined]);
    await queue.drain();
    queue.pass(36_500 * DAY);
    await queue.drain();
    expect((await first.info()).awaiting).toEqual({
      type: "message",
      name: "go",
      until: undefined,
    });
    expect((await second.info()).waitsFor).toBe("key");
    await first.cancel();
    expect(await first.send("go")).toBe(false);
    expect((await queue.drain()).finished).toBe(1);
  });

  test("a step that runs beside a wait is stored before the job is released", async () => {
    const [aborted, work] = [gate(), vi.fn(() => aborted.opened)];
    function task(_, ctx) {
      ctx.signal.addEventListener("abort", () => aborted.open("done"));
      return Promise.all([ctx.step("work", work), approve(_, ctx)]);
    }
    const queue = await openQueue(open(), { task });
    const job = await queue.enqueue("task");
    await queue.drain();
    await job.send("approval", "yes");
    await queue.drain();
    expect(await job.await()).toEqual(["done", "yes"]);
    expect(work).toHaveBeenCalledTimes(1);
  });

  test("bad uses are refused", async () => {
    const queue = await openQueue(
      open(),
      {
        race: (_, ctx) => Promise.race([ctx.waitFor("a"), ctx.waitFor("b")]),
        twice: (_, ctx) => ctx.sleep("a", 0).then(() => ctx.sleep("a", 0)),
        badTime: (_, ctx) => ctx.sleep("a", "soon"),
        noName: (_, ctx) => ctx.sleep("50ms"),
      },
      { maxSize: 100 },
    );
    const jobs = await Promise.all(
      ["race", "twice", "badTime", "noName"].map((task) => queue.enqueue(task)),
    );
    await expect(jobs[0].send("a", "x".repeat(200))).rejects.toEqual(coded("TOO_LARGE"));
    await expect(jobs[0].send("", 1)).rejects.toEqual(coded("INVALID"));
    await queue.drain();
    const messages = await Promise.all(
      jobs.map((job) => job.await().catch((error) => error.message)),
    );
    expect(messages).toEqual(
      [
        /only one sleep or waitFor/,
        /already used the name "a"/,
        /sleep: time/,
        /a name and then a time/,
      ].map((pattern) => expect.stringMatching(pattern)),
    );
    await jobs[0].remove();
    await expect(jobs[0].send("a")).rejects.toEqual(coded("NOT_FOUND"));
  });
});

describe.each(sharedStores)("a deployment on $name", ({ url }) => {
  test("a wait outlasts its worker, and another queue's message reaches the next one", async () => {
    const store = await url();
    const old = await openQueue(store, { approve });
    const job = await old.enqueue("approve");
    await old.work();
    await untilInfo(job, { awaiting: { name: "approval" } });
    await old.close();
    const [worker, sender] = [await openQueue(store, { approve }), await openQueue(store)];
    await worker.work();
    const handle = await sender.job(job.id);
    await handle.send("approval", "yes");
    expect(await handle.await()).toBe("yes");
  });
});
