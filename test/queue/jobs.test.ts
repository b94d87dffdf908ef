import * as Effect from "effect/Effect";
import { createPool, FatalError } from "jobwarden";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { gate, range, untilAborted } from "../support/index.js";
import { openQueue, openTimed, stateOf, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const echo = (input) => input;
const boom = () => {
  throw Object.assign(new TypeError("boom"), { code: "E_BOOM" });
};

describe.each(stores)("jobs on $name", ({ open }) => {
  test("a task is a function, an object, an instance or an Effect, and sees the app", async () => {
    class Counter {
      attempts = 2;
      step = 10;
      run(input, { app, attempt }) {
        if (attempt === 1) throw new Error("again");
        return input + this.step + app.bonus;
      }
      backoff() {
        return this.step - 10;
      }
    }
    const tasks = {
      echo,
      object: { run: (n) => n * 2 },
      counter: new Counter(),
      effect: (n) => Effect.succeed(-n),
    };
    const queue = await openQueue(open(), tasks, { app: { bonus: 100 } });
    await queue.work();
    const jobs = await Promise.all(Object.keys(tasks).map((task) => queue.enqueue(task, 1)));
    expect(await Promise.all(jobs.map((job) => job.await()))).toEqual([1, 2, 111, -1]);
  });

  test("info has everything about a job", async () => {
    const queue = await openTimed(open, { echo, boom });
    const at = (ms) => new Date(Date.UTC(2030, 0, 1) + ms);
    const parent = await queue.enqueue("echo", 0);
    const options = {
      attempts: 3,
      backoff: "1s",
      priority: 2,
      delay: 10,
      expire: "1h",
      lax: true,
      key: "k",
      unique: "u",
    };
    const job = await queue.enqueue(
      "boom",
      { a: 1 },
      { ...options, notes: { n: 1, no: null }, parents: [parent] },
    );
    const child = await queue.enqueue("echo", 0, { parents: [job.id] });
    queue.pass(10);
    expect(await queue.drain()).toEqual({ finished: 1, failed: 0, retried: 1 });
    const info = await job.info();
    expect(info).toEqual({
      id: job.id,
      task: "boom",
      input: { a: 1 },
      state: "waiting",
      waitsFor: "delay",
      queue: "default",
      priority: 2,
      attempts: 3,
      retries: 1,
      losses: 0,
      postponements: 0,
      messages: {},
      progress: 0,
      notes: { n: 1 },
      steps: {},
      parents: [parent.id],
      children: [child.id],
      lax: true,
      key: "k",
      unique: "u",
      worker: expect.any(String),
      created: at(0),
      started: at(10),
      retried: at(10),
      delayed: at(1010),
      expires: at(3_600_000),
      time: at(10),
      errors: [
        {
          attempt: 1,
          at: at(10),
          worker: info.worker,
          error: expect.objectContaining({ code: "E_BOOM" }),
        },
      ],
    });
    expect(await job.parents()).toMatchObject([{ id: parent.id, task: "echo" }]);
  });

  test("rich values and NUL survive in every place, among ordinary jobs", async () => {
    const value = {
      date: new Date(5),
      big: 1n,
      map: new Map([["\0", new Set([undefined])]]),
      bytes: Buffer.from([0]),
      text: "a\0\ud800",
    };
    const notes = { "a.b": value, "c[0]": 1, '"q"': 2, "\0": 3, ["__proto__"]: 4 };
    const queue = await openQueue(open(), {
      echo,
      noisy(_, ctx) {
        ctx.note(notes);
        throw Object.assign(new Error("a\0b"), { value });
      },
    });
    const [plain, rich, noisy] = await Promise.all([
      queue.enqueue("echo", 1),
      queue.enqueue("echo", value, { key: "\0k", unique: "\0u" }),
      queue.enqueue("noisy"),
    ]);
    await queue.drain();
    expect(await plain.await()).toBe(1);
    expect(await rich.await()).toEqual(value);
    expect(await rich.info()).toMatchObject({ key: "\0k", unique: "\0u" });
    await expect(noisy.await()).rejects.toMatchObject({ message: "a\0b", value });
    expect(Object.entries((await noisy.info()).notes).sort()).toEqual(Object.entries(notes).sort());
    for (const name of Object.keys(notes))
      expect((await queue.jobs({ notes: [name] })).total).toBe(1);
    expect((await queue.jobs({ notes: ["a", "c", "constructor"] })).total).toBe(0);
  });

  test("a failed job is retried after its backoff until its attempts are spent, unless the error is fatal", async () => {
    const waits = [];
    const backoff = (attempt, error) => {
      waits.push([attempt, error.code]);
      return `${attempt}m`;
    };
    const fatal = () => Promise.reject(new FatalError("never"));
    const queue = await openTimed(open, {
      boom: { run: boom, attempts: 3, backoff },
      fatal: { run: fatal, attempts: 3 },
    });
    const [job, hopeless] = [await queue.enqueue("boom"), await queue.enqueue("fatal")];
    const runs = [];
    for (const ms of [0, 59_999, 1, 120_000]) {
      queue.pass(ms);
      const { failed, retried } = await queue.drain();
      runs.push(failed + retried);
    }
    expect(runs).toEqual([2, 0, 1, 1]);
    expect(waits).toEqual([
      [1, "E_BOOM"],
      [2, "E_BOOM"],
    ]);
    await expect(job.await()).rejects.toBeInstanceOf(TypeError);
    await expect(hopeless.await()).rejects.toBeInstanceOf(FatalError);
    expect((await job.info()).errors.map(({ attempt }) => attempt)).toEqual([1, 2, 3]);
  });

  test("an attempt that outlasts its timeout is aborted and fails", async () => {
    const queue = await openQueue(open(), { stuck: (_, { signal }) => untilAborted(signal) });
    await queue.work();
    const job = await queue.enqueue("stuck", null, { timeout: 10, attempts: 2, backoff: 0 });
    await expect(job.await()).rejects.toMatchObject({ code: "JOB_TIMEOUT" });
    expect((await job.info()).errors).toHaveLength(2);
  });

  test("delay, at and expire go by the store's clock, and a waiter learns of an expiry with no worker", async () => {
    const queue = await openTimed(open, { echo });
    const jobs = [
      await queue.enqueue("echo", 1, { delay: "30 days" }),
      await queue.enqueue("echo", 2, { at: new Date(queue.clock.now + 50) }),
      await queue.enqueue("echo", 3, {
        delay: Number.POSITIVE_INFINITY,
        expire: new Date(queue.clock.now + 60),
      }),
    ];
    queue.pass(50);
    await queue.drain();
    expect(await statesOf(jobs)).toEqual(["waiting", "finished", "waiting"]);
    queue.pass(10);
    await expect(jobs[2].await()).rejects.toMatchObject({ code: "EXPIRED" });
  });

  test("a schema checks the input at enqueue and again before the run, which gets its output", async () => {
    const store = await open();
    const schema = z.object({ n: z.string().transform(Number) });
    const slow = z.string().refine(async (text) => text === "ok");
    const queue = await openQueue(store, {
      typed: { schema, run: ({ n }) => n + 1, attempts: 5 },
      slow: { schema: slow, run: echo },
    });
    const trusting = await openQueue({ ...store, close: async () => {} });
    await expect(queue.enqueueMany("typed", [{ n: "1" }, { n: 2 }])).rejects.toThrow(
      /Input 2 of 2 is not valid for task "typed": n: /,
    );
    await expect(queue.enqueue("slow", "no")).rejects.toMatchObject({ code: "INVALID" });
    expect((await queue.stats()).enqueued).toBe(0);
    const jobs = [
      await queue.enqueue("typed", { n: "1" }),
      await queue.enqueue("slow", "ok"),
      await trusting.enqueue("typed", {}),
    ];
    expect(await queue.drain()).toEqual({ finished: 2, failed: 1, retried: 0 });
    expect([await jobs[0].await(), await jobs[1].await()]).toEqual([2, "ok"]);
    await expect(jobs[2].await()).rejects.toMatchObject({ code: "INVALID" });
  });

  test("a producer without handlers leaves the attempts to the worker's task", async () => {
    const store = await open();
    const queue = await openQueue(store, { boom: { run: boom, attempts: 2, backoff: 0 } });
    const producer = await openQueue({ ...store, close: async () => {} });
    await producer.enqueue("boom");
    expect(await queue.drain()).toEqual({ finished: 0, failed: 1, retried: 1 });
  });

  test("a result that cannot be stored fails its job once, saying why", async () => {
    const tasks = {
      fn: { run: () => ({ f() {} }), attempts: 3 },
      big: () => "x".repeat(2000),
      echo,
    };
    const queue = await openQueue(open(), tasks, { maxSize: 1000 });
    const [fn, big] = await Promise.all(Object.keys(tasks).map((task) => queue.enqueue(task)));
    expect(await queue.drain({ concurrency: 3 })).toEqual({ finished: 1, failed: 2, retried: 0 });
    await expect(fn.await()).rejects.toThrow("The result cannot be stored: it has a function at f");
    await expect(big.await()).rejects.toMatchObject({ code: "TOO_LARGE" });
  });

  test("calls of one tick keep their order, and a bad one fails alone", async () => {
    const queue = await openQueue(open(), { echo });
    const settled = await Promise.allSettled(
      range(9).map((n) => queue.enqueue("echo", n, n === 4 ? { parents: ["987654"] } : {})),
    );
    expect(settled[4].reason).toMatchObject({ code: "NOT_FOUND" });
    expect((await queue.jobs()).jobs.map(({ input }) => input)).toEqual([8, 7, 6, 5, 3, 2, 1, 0]);
  });

  test("notes merge from the handle and the handler, and null removes one", async () => {
    const queue = await openQueue(open(), {
      work(_, { note, progress }) {
        for (let step = 0; step <= 1000; step++) progress(step / 10);
        note({ b: undefined, c: 3 });
      },
    });
    const job = await queue.enqueue("work", null, { notes: { a: 1, b: 2, z: 0 } });
    await job.note({ a: { deep: true }, z: null });
    await queue.drain();
    const { notes, progress } = await job.info();
    expect(notes).toEqual({ a: { deep: true }, c: 3 });
    expect(progress).toBe(100);
  });

  test("a retry by hand works on ended and waiting jobs, changes what it is given, and refuses a running job", async () => {
    const release = gate();
    const queue = await openTimed(open, { boom, echo, held: () => release.opened });
    const [job, parent] = [
      await queue.enqueue("boom", null, { timeout: "1h" }),
      await queue.enqueue("echo", 1, { delay: 1 }),
    ];
    await queue.drain();
    await job.retry({
      attempts: 2,
      backoff: 0,
      priority: 5,
      queue: "other",
      lax: true,
      parents: [parent],
      expire: "1h",
      delay: 5,
    });
    expect(await job.info()).toMatchObject({
      attempts: 2,
      priority: 5,
      queue: "other",
      lax: true,
      waitsFor: "parents",
      retries: 1,
      error: undefined,
    });
    await parent.retry();
    queue.pass(5);
    expect(await queue.drain({ queues: ["default", "other"] })).toEqual({
      finished: 1,
      retried: 1,
      failed: 1,
    });
    await expect(parent.retry({ parents: [job] })).rejects.toThrow(/its own ancestor/);

    const held = await queue.enqueue("held");
    await queue.work();
    await untilInfo(held, { state: "running" });
    await expect(held.retry()).rejects.toMatchObject({ code: "CONFLICT" });
    await expect(held.remove()).rejects.toMatchObject({ code: "CONFLICT" });
    release.open();
  });

  test("cancelling aborts a running job with the reason, and settles its waiters", async () => {
    const [started, aborted] = [gate(), gate()];
    const queue = await openQueue(open(), {
      stuck(_, { signal }) {
        started.open();
        return untilAborted(signal).catch(aborted.open);
      },
    });
    await queue.work();
    const job = await queue.enqueue("stuck");
    const outcome = job.outcome();
    await started.opened;
    expect(await job.cancel("enough")).toBe(true);
    expect(await job.cancel()).toBe(false);
    expect(await outcome).toEqual({ status: "cancelled", reason: "enough" });
    expect(await aborted.opened).toMatchObject({ code: "CANCELLED", cause: "enough" });
    await expect(job.await()).rejects.toMatchObject({ code: "CANCELLED" });
    expect(await stateOf(job)).toBe("cancelled");
  });

  test("a job that is removed is not found, by its waiters or its handle", async () => {
    const queue = await openQueue(open(), { echo });
    const job = await queue.enqueue("echo");
    const waiting = job.await().catch((error) => error.code);
    await job.remove();
    expect(await waiting).toBe("NOT_FOUND");
    expect(await queue.job(job.id)).toBeUndefined();
    for (const method of ["info", "cancel", "retry", "remove", "outcome", "parents"]) {
      await expect(job[method]()).rejects.toMatchObject({ code: "NOT_FOUND" });
    }
    await expect(job.note({ a: 1 })).rejects.toMatchObject({ code: "NOT_FOUND" });
  });

  test("giving up on a wait leaves the job, and closing the queue ends the other waits", async () => {
    const queue = await openQueue(open(), { echo });
    const job = await queue.enqueue("echo");
    await expect(job.await({ timeout: 5 })).rejects.toMatchObject({ code: "AWAIT_TIMEOUT" });
    expect(await stateOf(job)).toBe("waiting");
    const waiting = job.await().catch((error) => error.code);
    const written = queue.enqueue("echo");
    await queue.close();
    expect(await waiting).toBe("STOPPED");
    expect((await written).isNew).toBe(true);
    await expect(queue.enqueue("echo")).rejects.toMatchObject({ code: "STOPPED" });
    await expect(queue.work()).rejects.toMatchObject({ code: "STOPPED" });
  });

  test("many waiters share one look-up", async () => {
    const store = await open();
    const lookUps = [];
    const outcomes = (ids) => lookUps.push(ids.length) && store.outcomes(ids);
    const queue = await openQueue({ ...store, outcomes }, { echo }, { pollInterval: "1h" });
    const jobs = await queue.enqueueMany("echo", range(50));
    await queue.drain({ concurrency: 50 });
    expect(await Promise.all([...jobs, ...jobs].map((job) => job.await()))).toEqual([
      ...range(50),
      ...range(50),
    ]);
    expect(lookUps).toEqual([50]);
  });

  test("a subscriber hears of starts, progress, notes, retries and the end", async () => {
    const steps = [gate(), gate()];
    const queue = await openQueue(open(), {
      async work(_, { attempt, progress, note }) {
        if (attempt === 1) progress(50);
        else note({ second: true });
        await steps[attempt - 1].opened;
        if (attempt === 1) throw new Error("once");
        return "done";
      },
    });
    const job = await queue.enqueue("work", null, { attempts: 2, backoff: 0 });
    const events = [];
    job.subscribe((event) => {
      events.push(event);
      if (event.type === "progress") steps[0].open();
      if (event.type === "note") steps[1].open();
    });
    await queue.work();
    await expect.poll(() => events.at(-1)?.type).toBe("finished");
    expect(events).toEqual([
      { type: "started", attempt: 1 },
      { type: "progress", percent: 50 },
      { type: "retrying", attempt: 1, error: new Error("once"), delay: 0 },
      { type: "started", attempt: 2 },
      { type: "note", notes: { second: true } },
      { type: "finished", value: "done" },
    ]);
    expect(await new Promise((resolve) => job.subscribe(resolve))).toEqual({
      type: "finished",
      value: "done",
    });
  });

  test("a stored job's in-process jobs are cancelled with it", async () => {
    const pool = createPool();
    const inner = gate();
    const queue = await openQueue(open(), {
      outer: () =>
        pool.asyncPerform(({ signal }) => inner.open({ signal }) ?? untilAborted(signal)),
    });
    await queue.work();
    const job = await queue.enqueue("outer");
    const { signal } = await inner.opened;
    await job.cancel();
    await expect(untilAborted(signal)).rejects.toMatchObject({ code: "CANCELLED" });
  });
});
