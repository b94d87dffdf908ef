import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { coded, never, throwing } from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";
import { openQueue, overlapMeter, stateOf, statesOf } from "../support/queue.js";
import { stores } from "../support/stores.js";

const tasks = { echo: (input) => input, boom: throwing(new Error("boom")), byHand: {} };

describe.each(stores)("by hand on $name", ({ open }) => {
  test("dequeue picks by id, queue and minimum priority", async () => {
    const queue = await openQueue(open(), tasks);
    const worker = await queue.register();
    const low = await queue.enqueue("echo", "low");
    await queue.enqueue("echo", "high", { priority: 3 });
    await queue.enqueue("echo", "other", { queue: "other" });
    const far = await queue.enqueue("echo", "far", { queue: "far" });
    const later = await queue.enqueue("echo", "later", { delay: "1h" });
    const picks = [];
    for (const options of [
      { minPriority: 4 },
      { minPriority: 3 },
      { minPriority: 3 },
      { id: later.id },
      { id: far.id },
      { queues: ["other"] },
      {},
      { id: low.id },
      {},
    ])
      picks.push((await worker.dequeue(options))?.input ?? "-");
    expect(picks.join(" ")).toBe("- high - - far other low - -");
    await worker.unregister();
    expect(await queue.stats()).toMatchObject({ waiting: 5, workers: { active: 0, idle: 0 } });
  });

  test("run makes one attempt at a delayed, paused or ended job, and at no other", async () => {
    const queue = await openQueue(open(), tasks);
    const other = await queue.enqueue("echo", 0, { priority: 9 });
    const job = await queue.enqueue("echo", 1, { delay: "1h", queue: "far" });
    await queue.pause("far");
    for (const _ of range(2))
      expect(await queue.run(job.id)).toEqual({ status: "finished", value: 1 });
    expect(await job.info()).toMatchObject({ state: "finished", retries: 1 });
    expect(await stateOf(other)).toBe("waiting");
    expect(await queue.workers()).toEqual([]);
  });
});

describe("a custom worker", () => {
  async function setUp(more = {}) {
    const queue = await openQueue(memoryStore(), { ...tasks, ...more });
    const worker = await queue.register();
    const take = async (...job) => [await queue.enqueue(...job), await worker.dequeue()];
    return { queue, worker, take };
  }

  test("finishes and fails jobs, with retries, once each", async () => {
    const { worker, take } = await setUp();
    const [job, first] = await take("byHand", { a: 1 }, { attempts: 2, backoff: 0 });
    expect(first).toMatchObject({ id: job.id, task: "byHand", input: { a: 1 }, attempt: 1 });
    await expect(first.execute()).rejects.toThrow("has no handler");
    expect(await first.fail("no")).toBe(true);
    expect(await first.finish()).toBe(false);
    const second = await worker.dequeue();
    expect(second.attempt).toBe(2);
    expect(await second.finish("yes")).toBe(true);
    expect(await job.await()).toBe("yes");
  });

  test("records nothing with execute, and the outcome with start", async () => {
    const { take } = await setUp();
    const [job, executed] = await take("echo", 1);
    expect(await executed.execute()).toBe(1);
    expect(await stateOf(job)).toBe("running");
    await expect(executed.start()).rejects.toEqual(coded("CONFLICT"));
    await executed.finish(2);
    expect(await job.await()).toBe(2);
    await expect((await take("boom"))[1].execute()).rejects.toThrow("boom");
    const [failing, started] = await take("boom");
    expect(await started.start()).toEqual({ status: "failed", error: new Error("boom") });
    expect(await stateOf(failing)).toBe("failed");
  });

  test("waits for a job until one comes, its time is up, its signal aborts or it stops", async () => {
    const { queue, worker } = await setUp();
    expect(await worker.dequeue({ wait: 15 })).toBeUndefined();
    const waiting = worker.dequeue({ wait: "1h" });
    await queue.enqueue("echo", 1, { delay: 15 });
    expect((await waiting).input).toBe(1);
    const signal = AbortSignal.timeout(5);
    await expect(worker.dequeue({ wait: "1h", signal })).rejects.toMatchObject({
      name: "TimeoutError",
    });
    await expect(worker.dequeue({ signal })).rejects.toMatchObject({ name: "TimeoutError" });
    const last = worker.dequeue({ wait: "1h" }).catch((error) => error);
    await worker.stop();
    expect(await last).toEqual(coded("STOPPED"));
    await expect(worker.dequeue()).rejects.toEqual(coded("STOPPED"));
  });

  test("learns that its job was cancelled", async () => {
    const [job, taken] = await (await setUp()).take("byHand");
    await job.cancel();
    await expect(untilAborted(taken.signal)).rejects.toEqual(coded("CANCELLED"));
    expect(await taken.finish()).toBe(false);
  });

  test("that stops waits for the jobs that it started, and gives back the others", async () => {
    const release = gate();
    const { worker, take } = await setUp({ held: () => release.opened });
    const [[started, first], [executed, second], [untouched]] = [
      await take("held"),
      await take("held"),
      await take("held"),
    ];
    const ended = [first.start(), second.execute().then((value) => second.finish(value))];
    const stopped = worker.stop();
    release.open();
    await Promise.all([stopped, ...ended]);
    expect(await statesOf([started, executed, untouched])).toEqual([
      "finished",
      "finished",
      "waiting",
    ]);
  });

  test("registers again when the store has forgotten it", async () => {
    const { queue, take } = await setUp();
    await queue.reset("all");
    expect((await take("echo", 1))[1].input).toBe(1);
  });
});

describe("running in the foreground", () => {
  test("runOne makes one attempt at the next job, or finds none", async () => {
    const queue = await openQueue(memoryStore(), tasks);
    expect(await queue.runOne()).toBeUndefined();
    const jobs = [
      await queue.enqueue("boom", 0, { attempts: 2, backoff: 0 }),
      await queue.enqueue("echo"),
    ];
    expect(await queue.runOne()).toMatchObject({
      job: { id: jobs[0].id },
      outcome: { status: "failed" },
    });
    expect(await statesOf(jobs)).toEqual(["waiting", "waiting"]);
    await expect(queue.runOne({ concurrency: 2 })).rejects.toEqual(coded("INVALID"));
  });

  test.each([
    [undefined, 1],
    [{ concurrency: undefined }, 1],
    [{ concurrency: 3 }, 3],
  ])("drain(%j) runs %i at a time, and what they enqueue", async (options, max) => {
    const meter = overlapMeter();
    const queue = await openQueue(memoryStore(), {
      down: (n) => meter.during(async () => n > 0 && void (await queue.enqueue("down", n - 1))),
    });
    await queue.enqueueMany("down", [2, 2, 2, 2]);
    await queue.enqueue("down", 0, { delay: "1h" });
    expect((await queue.drain(options)).finished).toBe(12);
    expect(meter.max).toBe(max);
  });

  test("drain does not end while a handler that timed out is holding up its task", async () => {
    const queue = await openQueue(memoryStore(), { deaf: { run: never, timeout: 1 } });
    await queue.enqueueMany("deaf", range(2));
    const options = { concurrency: 2, limits: { deaf: 1 }, abandonAfter: 50 };
    expect((await queue.drain(options)).failed).toBe(2);
    expect(queue.errors.splice(0)).toEqual([coded("ABANDONED"), coded("ABANDONED")]);
  });

  test("an outcome that the store refused is not given as the job's", async () => {
    const store = memoryStore();
    const queue = await openQueue(store, {
      late: (_, { id }) => store.cancel([Number(id)], null).then(() => "too late"),
    });
    await queue.enqueue("late");
    expect((await queue.runOne()).outcome.status).toBe("cancelled");
  });

  test("run says why a job cannot run", async () => {
    const queue = await openQueue(memoryStore(), tasks);
    const running = await queue.enqueue("echo", 0, { key: "k" });
    await (await queue.register()).dequeue();
    const run = async (...job) => queue.run((await queue.enqueue(...job)).id);
    await expect(queue.run(running.id)).rejects.toThrow("is running");
    await expect(queue.run("999")).rejects.toEqual(coded("NOT_FOUND"));
    await expect(run("byHand")).rejects.toThrow("has no handler");
    await expect(run("echo", 0, { parents: [running] })).rejects.toThrow("waits for its parents");
    await expect(run("echo", 0, { key: "k" })).rejects.toThrow("waits for its key");
  });
});

test("fail without an error records one that says so", async () => {
  const queue = await openQueue("memory:", { task: {} });
  const job = await queue.enqueue("task");
  await (await (await queue.register()).dequeue()).fail();
  await expect(job.await()).rejects.toThrow(`Job ${job.id} failed, and no error was given`);
});
