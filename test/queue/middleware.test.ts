import { isolate } from "jobwarden";
import { describe, expect, onTestFinished, test } from "vitest";
import { z } from "zod";
import { openQueue, openTimed } from "../support/queue.js";
import { stores } from "../support/stores.js";

describe.each(stores)("on $name", ({ open }) => {
  test("middleware gets the checked input, and can replace the context of every task", async () => {
    const reported = [];
    const report = (input, { task, queue, attempt, attempts }, next) =>
      next().catch((error) => {
        reported.push({ input, task, queue, isLast: attempt === attempts });
        throw error;
      });
    const addDb = (_, ctx, next) => next({ ...ctx, db: "db" });
    const queue = await openQueue(
      open(),
      {
        good: (_, { db, step }) => step("use", () => db),
        bad: {
          run: () => Promise.reject(new Error("no")),
          schema: z.string().trim(),
          queue: "mail",
          attempts: 2,
          backoff: 0,
        },
      },
      { middleware: [report, addDb] },
    );
    const job = await queue.enqueue("good");
    await queue.enqueue("bad", " x ");
    await queue.drain();
    expect(await job.await()).toBe("db");
    expect(reported).toEqual(
      [false, true].map((isLast) => ({ input: "x", task: "bad", queue: "mail", isLast })),
    );
  });

  test.each([10, 10_000])(
    "a handler reads notes of %i bytes, with its own changes",
    async (size) => {
      function run(_, ctx) {
        ctx.note({ tries: (ctx.notes.tries ?? 0) + 1, gone: null });
        if (ctx.attempt === 1) throw new Error("once");
        return ctx.notes;
      }
      const queue = await openQueue(open(), { task: { run, attempts: 2, backoff: 0 } });
      const notes = { "a\0": "x".repeat(size), at: new Date(0) };
      const job = await queue.enqueue("task", undefined, { notes: { ...notes, gone: 1 } });
      await queue.drain();
      expect(await job.await()).toEqual({ ...notes, tries: 2 });
    },
  );

  test("a failed event has the input, also when the store failed the job", async () => {
    const queue = await openTimed(open, { task: () => Promise.reject(new Error("no")) });
    const inputs = [];
    queue.on("failed", ({ input }) => inputs.push(input));
    await queue.enqueue("task", { to: "thrown" });
    await queue.drain();
    await queue.enqueue("task", { to: "expired" }, { expire: 1 });
    queue.pass(1);
    await queue.repair();
    expect(inputs).toEqual([{ to: "thrown" }, { to: "expired" }]);
  });
});

test("a worker publishes how its recent attempts at each task ended", async () => {
  const run = (n) => new Promise((resolve, reject) => setTimeout(n ? resolve : reject, 5));
  const queue = await openQueue("memory:", { task: { run, attempts: 2, backoff: 0 } });
  await queue.enqueueMany("task", [0, 1, 2]);
  await queue.work({ heartbeatInterval: 10 });
  const readRecent = async () => (await queue.workers())[0].recent;
  await expect
    .poll(readRecent)
    .toMatchObject([{ task: "task", finished: 2, failed: 1, retried: 1, postponed: 0 }]);
  expect((await readRecent())[0].runTime).toBeGreaterThan(10);
});

describe.each(["thread", "process"])("in a %s", (mode) => {
  function start() {
    const runners = isolate(new URL("fixtures/stored-handlers.js", import.meta.url), {
      mode,
      size: 1,
    });
    onTestFinished(() => runners.stop({ grace: 0 }));
    return runners;
  }

  test("a handler has its context, waits and postponements, under middleware", async () => {
    const seen = [];
    const middleware = [(_, ctx, next) => seen.push(ctx.task) && next({ ...ctx, extra: 1 })];
    const queue = await openTimed(
      stores[0].open,
      { task: { run: start().task("approve"), attempts: 3, queue: "mail" } },
      { middleware },
    );
    const job = await queue.enqueue("task", undefined, { notes: { by: "team" } });
    await queue.drain();
    expect(await queue.locks()).toMatchObject([{ name: "jobwarden:hold:task:task" }]);
    for (const _ of [1, 2]) {
      queue.pass(60_000);
      await queue.drain();
    }
    await job.send("approval", new Set([1]));
    await queue.drain();
    expect(await job.await()).toEqual({
      task: "task",
      queue: "mail",
      attempt: 1,
      attempts: 3,
      notes: { by: "team", hasBackedOff: true },
      answer: new Set([1]),
    });
    expect(seen).toHaveLength(4);
  });

  test("runMany fails single jobs with their own errors, and a crash is traced to its input", async () => {
    const queue = await openQueue(stores[0].open(), {
      task: { runMany: start().task("insertMany") },
    });
    const jobs = await queue.enqueueMany("task", ["good", "bad", "crash", "good"]);
    await queue.drain();
    expect(await Promise.all(jobs.map((job) => job.outcome()))).toMatchObject([
      { value: jobs[0].id },
      { error: { name: "RangeError", column: "name" } },
      { error: { code: "EXITED" } },
      { value: jobs[3].id },
    ]);
  });
});
