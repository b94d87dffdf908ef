import { setTimeout as sleep } from "node:timers/promises";
import { supervise, whereis } from "jobwarden";
import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { coded, never, throwing } from "../support/in-process.js";
import { gate, range } from "../support/index.js";
import { openQueue, stateOf, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";
import { breakable } from "./breakable.js";
import { holding } from "./holding.js";

const echo = (input) => input;
const UNTOUCHED = { state: "waiting", waitsFor: undefined, retries: 0, losses: 0, errors: [] };

async function setUp(more = {}, store = memoryStore()) {
  const held = holding();
  return { held, queue: await openQueue(store, { hold: held.run, echo, ...more }) };
}

describe.each(stores)("a worker on $name", ({ open }) => {
  test.each([
    [false, ["b5", "a1", "b0", "a0", "a0 again", "a-1"]],
    [true, ["a1", "a0", "a0 again", "a-1", "b5", "b0"]],
  ])("with strictOrder %s runs %j", async (strictOrder, expected) => {
    const order = [];
    const queue = await openQueue(open(), { log: (label) => void order.push(label) });
    for (const label of ["b0", "a-1", "a0", "b5", "a1", "a0 again", "c9"])
      await queue.enqueue("log", label, {
        queue: label[0],
        priority: Number.parseInt(label.slice(1), 10),
      });
    await queue.drain({ queues: ["a", "b"], strictOrder });
    expect(order).toEqual(expected);
  });

  test("gives its jobs back when its grace is up, with no attempt spent", async () => {
    const { queue, held } = await setUp({}, open());
    const jobs = await queue.enqueueMany("hold", range(3));
    const worker = await queue.work({ concurrency: 2, prefetch: 1 });
    await held.hasStarted([0, 1]);
    await worker.stop({ grace: 20 });
    for (const job of jobs) expect(await job.info()).toMatchObject(UNTOUCHED);
    expect(await queue.workers()).toEqual([]);
    expect(held.aborted).toEqual(["STOPPED", "STOPPED"]);
  });
});

describe("what a worker claims", () => {
  test("only tasks that it knows, from the default queue and those that its tasks name", async () => {
    const store = memoryStore();
    const queue = await openQueue(store, { echo, mail: { run: echo, queue: "mail" }, remote: {} });
    const producer = await openQueue({ ...store, close: async () => {} });
    const left = [
      await producer.enqueue("unknown"),
      await queue.enqueue("remote"),
      await queue.enqueue("echo", 0, { queue: "other" }),
    ];
    const taken = [await queue.enqueue("mail"), await queue.enqueue("echo")];
    expect(await queue.drain({ tasks: ["mail"] })).toMatchObject({ finished: 1 });
    await queue.drain();
    expect(await statesOf(left)).toEqual(["waiting", "waiting", "waiting"]);
    expect(await statesOf(taken)).toEqual(["finished", "finished"]);
  });

  test("as many as its concurrency, which can be changed", async () => {
    const { queue, held } = await setUp();
    await queue.enqueueMany("hold", range(6));
    const worker = await queue.work({ concurrency: 2 });
    await held.hasStarted([0, 1]);
    worker.resize(3);
    await held.hasStarted([0, 1, 2]);
    worker.resize(1);
    held.end(0, 1);
    await expect.poll(() => queue.stats()).toMatchObject({ finished: 2, running: 1, waiting: 3 });
    held.end(2);
    await held.hasStarted([0, 1, 2, 3]);
  });

  test.each([0, 2])(
    "urgent jobs alone into its spare slots, with prefetch %i",
    async (prefetch) => {
      const { queue, held } = await setUp();
      await queue.enqueueMany("hold", range(5), { priority: 4 });
      await queue.work({ concurrency: 1, spare: 1, spareMinPriority: 5, prefetch });
      await held.hasStarted([0]);
      await queue.enqueueMany("hold", ["urgent", "also urgent"], { priority: 5 });
      await held.hasStarted([0, "urgent"]);
      expect((await queue.stats()).running).toBe(2 + prefetch);
      held.end("urgent");
      await held.hasStarted([0, "urgent", "also urgent"]);
    },
  );

  test("no more of a task than its limit, and other tasks meanwhile", async () => {
    const { queue, held } = await setUp();
    await queue.enqueueMany("hold", range(4));
    await queue.work({ concurrency: 5, limits: { hold: 2 } });
    expect(await (await queue.enqueue("echo", "past")).await()).toBe("past");
    expect(held.started).toEqual([0, 1]);
    held.end(0);
    await held.hasStarted([0, 1, 2]);
  });

  test("ahead by its prefetch, and gives those back when it is paused", async () => {
    const { queue, held } = await setUp();
    const jobs = await queue.enqueueMany("hold", range(5));
    const worker = await queue.work({ concurrency: 1, prefetch: 2, commandInterval: 10 });
    await held.hasStarted([0]);
    expect((await queue.stats()).running).toBe(3);
    worker.resize(0);
    await untilInfo(jobs[2], UNTOUCHED);
    expect(held.started).toEqual([0]);
  });

  test("nothing from a paused queue until it is resumed", async () => {
    const { queue } = await setUp();
    await queue.pause();
    await queue.work({ queues: ["default", "other"] });
    const job = await queue.enqueue("echo", 1);
    await (await queue.enqueue("echo", 2, { queue: "other" })).await();
    expect(await stateOf(job)).toBe("waiting");
    await queue.resume();
    expect(await job.await()).toBe(1);
  });

  test("a job ten times as long as missingAfter once, although it is full", async () => {
    let runs = 0;
    const { queue } = await setUp({ long: () => sleep(1000, ++runs) });
    await queue.work({ concurrency: 1, missingAfter: 100 });
    const job = await queue.enqueue("long");
    await untilInfo(job, { state: "running" });
    await queue.work({ missingAfter: 100 });
    expect(await job.await()).toBe(1);
    expect(runs).toBe(1);
    expect((await job.info()).losses).toBe(0);
  });
});

describe("what a worker tells", () => {
  test("its status, totals and pace, with each heartbeat", async () => {
    const { queue } = await setUp({ boom: throwing(new Error("boom")) });
    let mood = "fresh";
    const worker = await queue.work({
      name: "clerk",
      heartbeatInterval: 10,
      status: () => ({ mood }),
    });
    expect(whereis("clerk")).toBe(worker);
    const jobs = await queue.enqueueMany("echo", range(7));
    jobs.push(await queue.enqueue("boom", 0, { attempts: 2, backoff: 0 }));
    await Promise.all(jobs.map((job) => job.outcome()));
    const totals = { concurrency: 4, finished: 7, failed: 1, retried: 1 };
    expect(worker.stats()).toMatchObject({ ...totals, running: 0 });
    expect(worker.stats().jobsPerSecond).toSatisfy((pace) => pace > 1 && pace <= 9);
    mood = "tired";
    await expect
      .poll(() => queue.workers())
      .toMatchObject([{ id: worker.id, name: "clerk", status: { mood }, ...totals }]);
  });

  test.each([
    ["throws", throwing(new Error("no status"))],
    ["rejects", () => Promise.reject(new Error("no status"))],
  ])("a status that %s to its onError, and goes on", async (_, status) => {
    const { queue } = await setUp();
    const errors = [];
    await queue.work({ status, onError: (error) => errors.push(error) });
    expect(await (await queue.enqueue("echo", 1)).await()).toBe(1);
    expect(errors[0].message).toMatch(/status/);
  });

  test("each event of a job in order, although a listener throws", async () => {
    const flaky = (_, { attempt }) => (attempt === 1 ? Promise.reject("once") : "done");
    const { queue } = await setUp({ flaky, boom: throwing("always") });
    const events = [];
    for (const type of ["enqueued", "started", "retrying", "finished", "failed", "cancelled"])
      queue.on(type, (event) => events.push(event));
    const stop = queue.on("finished", throwing(new Error("listener")));
    const { id } = await queue.enqueue("flaky", 0, { attempts: 2, backoff: 0 });
    await queue.drain();
    stop();
    await queue.enqueue("boom");
    await queue.drain();
    await (await queue.enqueue("echo")).cancel("why");
    const job = { id, task: "flaky", queue: "default" };
    const measured = { worker: expect.any(String), duration: expect.any(Number) };
    expect(events).toMatchObject([
      { type: "enqueued", job },
      { type: "started", job, attempt: 1, waited: expect.any(Number) },
      { type: "retrying", job, attempt: 1, error: "once", delay: 0, ...measured },
      { type: "started", job, attempt: 2 },
      { type: "finished", job, value: "done", ...measured },
      { type: "enqueued" },
      { type: "started" },
      { type: "failed", error: "always" },
      { type: "enqueued" },
      { type: "cancelled", reason: "why" },
    ]);
    expect(queue.errors.splice(0)).toEqual([new Error("listener")]);
  });

  test.each(["heartbeat", "rescue", "inbox", "exchange", "schedules", "prune"])(
    "of a bug in the store's %s, and restarts that loop",
    async (method) => {
      const store = memoryStore();
      let [failures, recovered] = [0, false];
      const faulty = async (...args) => {
        if (failures > 0 && failures--) throw new TypeError(method);
        recovered = true;
        return store[method](...args);
      };
      const { queue } = await setUp({}, { ...store, [method]: faulty });
      await queue.work({ heartbeatInterval: 10, commandInterval: 10, repairInterval: 10 });
      [failures, recovered] = [5, false];
      await expect.poll(() => recovered).toBe(true);
      expect(queue.errors.splice(0)).toEqual(range(5).map(() => new TypeError(method)));
      expect(await (await queue.enqueue("echo", 1)).await()).toBe(1);
    },
  );

  test("health names what is wrong, and recovers", async () => {
    const link = breakable(memoryStore());
    const { queue } = await setUp({}, link.store);
    await queue.work({ onError() {} });
    expect(await queue.health()).toEqual({ ok: true, problems: [] });
    link.down = true;
    await expect
      .poll(() => queue.health())
      .toEqual({
        ok: false,
        problems: ["The store is down", expect.stringMatching(/cannot claim/)],
      });
    link.down = false;
    await expect.poll(() => queue.health()).toEqual({ ok: true, problems: [] });
    await queue.close();
    expect(await queue.health()).toEqual({ ok: false, problems: ["The queue is closed"] });
  });
});

describe("stopping a worker", () => {
  test("lets its jobs end, and claims no more", async () => {
    const { queue, held } = await setUp();
    const jobs = await queue.enqueueMany("hold", range(2));
    const worker = await queue.work({ concurrency: 1 });
    await held.hasStarted([0]);
    const stopped = worker.stop();
    expect(worker.tree()).toMatchObject({ kind: "worker", state: "stopping" });
    held.end(0);
    await stopped;
    expect(await statesOf(jobs)).toEqual(["finished", "waiting"]);
    expect(await queue.workers()).toEqual([]);
    expect(held.started).toEqual([0]);
    expect(held.aborted).toEqual([]);
  });

  test("at once cuts a graceful stop short, even for a handler that ignores its signal", async () => {
    const { queue } = await setUp({ deaf: never });
    const job = await queue.enqueue("deaf");
    const worker = await queue.work({ abandonAfter: "1h" });
    await expect.poll(() => worker.stats().running).toBe(1);
    await Promise.all([worker.stop(), worker.stop({ grace: 0 })]);
    expect(await job.info()).toMatchObject(UNTOUCHED);
    expect(queue.errors.splice(0)).toMatchObject([{ code: "STOPPED", abandoned: 1 }]);
  });

  test("fails a job that must run at most once, unless it had not begun", async () => {
    const held = holding();
    const queue = await openQueue(memoryStore(), {
      once: { run: held.run, maxLosses: 0, attempts: 3 },
    });
    const [begun, next] = await queue.enqueueMany("once", range(2));
    const worker = await queue.work({ concurrency: 1, prefetch: 1 });
    await held.hasStarted([0]);
    await worker.stop({ grace: 0 });
    await expect(begun.await()).rejects.toEqual(coded("WORKER_LOST"));
    expect(await next.info()).toMatchObject(UNTOUCHED);
  });

  test("gives back a claim that was on its way", async () => {
    const [store, claimed, reply] = [memoryStore(), gate(), gate()];
    async function exchange(...args) {
      const answer = await store.exchange(...args);
      claimed.open();
      await reply.opened;
      return answer;
    }
    const { queue, held } = await setUp({}, { ...store, exchange });
    const job = await queue.enqueue("hold");
    const worker = await queue.work();
    await claimed.opened;
    const stopped = worker.stop();
    reply.open();
    await stopped;
    expect(await job.info()).toMatchObject(UNTOUCHED);
    expect(held.started).toEqual([]);
  });

  test("that is still starting leaves none behind", async () => {
    const link = breakable(memoryStore());
    const { queue } = await setUp({}, link.store);
    const starting = queue.work().catch((error) => error);
    await queue.close();
    expect(await starting).toEqual(coded("STOPPED"));
    expect(await link.store.workers()).toEqual([]);
  });

  test("is done by its supervisor, which replaces one that is killed", async () => {
    const { queue, held } = await setUp();
    const app = await supervise([{ id: "worker", start: () => queue.work(), shutdown: 10 }], {
      onError() {},
    });
    const job = await queue.enqueue("hold", "job");
    await held.hasStarted(["job"]);
    const loops = app.tree().children[0].children.map(({ id }) => id);
    expect(loops).toEqual(["heartbeat", "commands", "claim", "waits", "schedules", "repair"]);
    app.child("worker").kill();
    await held.hasStarted(["job", "job"]);
    await app.stop();
    await untilInfo(job, UNTOUCHED);
    await expect.poll(() => queue.workers()).toEqual([]);
  });
});
