import { hostname } from "node:os";
import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { coded, throwing } from "../support/in-process.js";
import { range } from "../support/index.js";
import { openQueue, openTimed, stateOf, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";
import { holding } from "./holding.js";

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const tasks = { echo: (input) => input, boom: throwing(new Error("boom")) };
const inputsOf = ({ jobs }) => jobs.map(({ input }) => input);

/** A custom worker that sends no heartbeat by itself, so that moving the clock makes it lost. */
const silentWorker = (queue, more = {}) =>
  queue.register({ missingAfter: "1h", heartbeatInterval: "30m", ...more });

describe.each(stores)("operations on $name", ({ open }) => {
  test("jobs are listed newest first, by any filter, in pages and by iteration", async () => {
    const queue = await openQueue(open(), tasks);
    const jobs = await queue.enqueueMany("echo", range(3));
    await queue.enqueue("boom", 3, { notes: { a: 1 } });
    await queue.enqueue("echo", 4, { queue: "other", notes: { b: 1 } });
    await queue.drain();
    const list = async (filter) => inputsOf(await queue.jobs(filter));
    expect(await list({ states: ["failed", "waiting"] })).toEqual([4, 3]);
    expect(await list({ tasks: ["echo"], queues: ["default"], before: jobs[2].id })).toEqual([
      1, 0,
    ]);
    expect(await list({ ids: [jobs[0].id, "999", jobs[2].id, jobs[0].id] })).toEqual([2, 0]);
    expect(await list({ notes: ["a", "b"], tasks: ["boom"] })).toEqual([3]);
    expect(await queue.jobs({ states: [] })).toEqual({ jobs: [], total: 0, next: undefined });

    const first = await queue.jobs({ limit: 3 });
    const second = await queue.jobs({ limit: 2, before: first.next });
    expect(inputsOf(first)).toEqual([4, 3, 2]);
    expect(first.total).toBe(5);
    expect(inputsOf(second)).toEqual([1, 0]);
    expect(second.total).toBe(5);
    expect(second.next).toBeUndefined();
    const seen = [];
    for await (const { id, input } of queue.jobs({ limit: 2 })) {
      seen.push(input);
      await (await queue.job(id)).remove();
    }
    expect(seen).toEqual([4, 3, 2, 1, 0]);
  });

  test("stats count jobs, workers and locks, in all and by queue", async () => {
    const queue = await openTimed(open, tasks);
    const [, removed] = [
      await queue.enqueue("boom"),
      await queue.enqueue("echo"),
      await queue.enqueue("echo"),
    ];
    await queue.drain();
    await removed.remove();
    await (await queue.enqueue("echo")).cancel();
    const running = await queue.enqueue("echo", 0, { key: "k" });
    await (await silentWorker(queue)).dequeue();
    await silentWorker(queue);
    await queue.enqueue("echo", 0, { key: "k" });
    await queue.enqueue("echo", 0, { parents: [running] });
    await queue.enqueue("echo", 0, { delay: "1h" });
    await queue.enqueue("echo", 0, { queue: "__proto__", delay: 100 });
    await Promise.all([queue.lock("a", "1h"), queue.lock("lapsed", 1), queue.pause("empty")]);
    queue.pass(500);
    const stats = await queue.stats();
    const counts = {
      running: 1,
      finished: 1,
      failed: 1,
      cancelled: 1,
      delayed: 1,
      blocked: 1,
      parked: 1,
    };
    expect(stats).toMatchObject({
      ...counts,
      waiting: 4,
      enqueued: 9,
      locks: 1,
      workers: { active: 1, idle: 1 },
    });
    expect(stats.uptime).toBeGreaterThanOrEqual(500);
    expect(Object.entries(stats.queues)).toMatchObject([
      ["__proto__", { waiting: 1, delayed: 0, oldestWait: 400 }],
      ["default", { ...counts, waiting: 3, paused: false, oldestWait: 0 }],
      ["empty", { waiting: 0, paused: true }],
    ]);
  });

  test("repair prunes by retention, keeps failures and needed parents, and leaves history alone", async () => {
    const queue = await openTimed(open, tasks);
    const [old, needed, failed] = [
      await queue.enqueue("echo"),
      await queue.enqueue("echo"),
      await queue.enqueue("boom"),
    ];
    const child = await queue.enqueue("echo", 0, { parents: [needed], delay: 3 * DAY });
    await queue.drain();
    queue.pass(2 * DAY - 1);
    const recent = await queue.enqueue("echo");
    await queue.drain();
    expect((await queue.repair()).pruned).toBe(0);
    queue.pass(1);
    expect(await queue.repair()).toEqual({ workers: 0, jobs: 0, pruned: 1 });
    expect(await queue.job(old.id)).toBeUndefined();
    await recent.remove();
    expect((await queue.history()).map(({ finished }) => finished).slice(-3)).toEqual([0, 1, 0]);
    await queue.run(child.id);
    queue.pass(1000 * DAY);
    expect((await queue.repair()).pruned).toBe(2);
    expect(await stateOf(failed)).toBe("failed");
  });
});

describe("bulk changes", () => {
  test("cancel, retry and remove every match, over many pages, and pass over what is running", async () => {
    const queue = await openQueue(memoryStore(), tasks);
    const [running] = await queue.enqueueMany("echo", range(1201));
    const other = await queue.enqueue("boom");
    await (await queue.register()).dequeue();
    const filter = { tasks: ["echo"] };
    expect(await queue.cancelMany({ ...filter, states: ["waiting"] }, "why")).toBe(1200);
    expect((await queue.jobs(filter)).jobs[0]).toMatchObject({ state: "cancelled", error: "why" });
    expect(await queue.retryMany(filter)).toBe(0);
    expect(
      await queue.retryMany(
        { ...filter, states: ["cancelled", "running"] },
        { queue: "again", attempts: 2 },
      ),
    ).toBe(1200);
    expect((await queue.jobs({ queues: ["again"], states: ["waiting"] })).total).toBe(1200);
    expect(await queue.removeMany(filter)).toBe(1200);
    expect(await statesOf([running, other])).toEqual(["running", "waiting"]);
  });

  test("retrying all failures retries a parent once and revives its children", async () => {
    const queue = await openQueue(memoryStore(), tasks);
    const parent = await queue.enqueue("boom");
    const child = await queue.enqueue("echo", 0, { parents: [parent] });
    await queue.drain();
    expect(await queue.retryMany({})).toBeGreaterThanOrEqual(1);
    expect(await child.info()).toMatchObject({ state: "waiting", waitsFor: "parents" });
    expect((await parent.info()).retries).toBe(1);
  });

  test("clear removes the waiting jobs of one queue and answers their waiters", async () => {
    const queue = await openQueue(memoryStore(), tasks);
    const kept = [await queue.enqueue("echo")];
    await queue.drain();
    kept.push(await queue.enqueue("echo"), await queue.enqueue("echo", 0, { queue: "other" }));
    await (await queue.register()).dequeue();
    const waiting = (await queue.enqueue("echo")).await().catch((error) => error);
    await queue.enqueue("echo", 0, { delay: "1h" });
    expect(await queue.clear()).toBe(2);
    expect(await waiting).toEqual(coded("NOT_FOUND"));
    expect(await statesOf(kept)).toEqual(["finished", "running", "waiting"]);
  });

  test("reset forgets the locks or everything, and a worker carries on", async () => {
    const held = holding();
    const queue = await openQueue(memoryStore(), { ...tasks, hold: held.run });
    await queue.work({ commandInterval: 10 });
    const job = await queue.enqueue("hold", 0);
    await Promise.all([held.hasStarted([0]), queue.lock("a", "1h")]);
    await queue.reset("locks");
    expect(await queue.stats()).toMatchObject({ locks: 0, running: 1 });
    const waiting = job.await().catch((error) => error);
    await queue.reset("all");
    expect(await waiting).toEqual(coded("NOT_FOUND"));
    expect((await queue.stats()).enqueued).toBe(0);
    await expect.poll(() => held.aborted).toHaveLength(1);
    const next = await queue.enqueue("echo", 1);
    expect(await next.await()).toBe(1);
    expect(next.id).not.toBe(job.id);
  });
});

describe("a lock", () => {
  test("is shared up to its limit, released only by its owner or an operator, and lapses", async () => {
    const queue = await openTimed(memoryStore, tasks);
    const take = (time = 100) => queue.lock("api", time, { limit: 2 });
    const [first, second] = [await take(), await take(200)];
    expect(await take()).toBeUndefined();
    expect(await take(0)).toBeUndefined();
    await queue.lock("other", 100);
    expect(await queue.locks({ names: ["api"] })).toEqual([
      { name: "api", owner: first.owner, expires: new Date(queue.clock.now + 100) },
      { name: "api", owner: second.owner, expires: new Date(queue.clock.now + 200) },
    ]);
    queue.pass(100);
    const third = await take(500);
    expect(await first.release()).toBe(false);
    expect(await first.extend(100)).toBe(false);
    expect(await second.extend(500)).toBe(true);
    queue.pass(400);
    expect(await queue.unlock("api")).toBe(2);
    expect(await third.release()).toBe(false);
    expect(await queue.locks()).toEqual([]);
  });

  test("is only asked about with duration 0, and is released by disposal", async () => {
    const queue = await openQueue(memoryStore(), tasks);
    expect((await queue.lock("a", 0)).name).toBe("a");
    expect(await queue.locks()).toEqual([]);
    const lock = await queue.lock("a", Number.POSITIVE_INFINITY);
    expect((await queue.locks())[0].expires.getFullYear()).toBeGreaterThan(9999);
    await lock[Symbol.asyncDispose]();
    expect(await queue.locks()).toEqual([]);
  });
});

test("workers are listed newest first, with where they are and what they run", async () => {
  const queue = await openTimed(memoryStore, tasks);
  const started = new Date(queue.clock.now);
  const [a, b, c] = [
    await silentWorker(queue, { status: "first" }),
    await silentWorker(queue),
    await silentWorker(queue),
  ];
  const job = await queue.enqueue("echo");
  await a.dequeue();
  const ids = async (filter) => (await queue.workers(filter)).map(({ id }) => id);
  expect(await ids()).toEqual([c.id, b.id, a.id]);
  expect(await ids({ before: c.id, limit: 1 })).toEqual([b.id]);
  await b.stop();
  expect(await ids({ before: b.id })).toEqual([a.id]);
  expect(await queue.workers({ ids: [a.id] })).toMatchObject([
    {
      host: hostname(),
      pid: process.pid,
      started,
      lastHeartbeat: started,
      status: "first",
      jobs: [job.id],
    },
  ]);
});

test("history has 24 hours, in which a failure counts once its attempts are spent", async () => {
  const queue = await openTimed(memoryStore, tasks);
  for (const hours of [1, 23, 0]) {
    await queue.enqueueMany("echo", range(2));
    await queue.enqueue("boom", 0, { attempts: 2, backoff: 0 });
    await queue.drain();
    queue.pass(hours * HOUR);
  }
  expect(await queue.history()).toEqual(
    range(24).map((n) => ({
      hour: new Date(queue.clock.now - (23 - n) * HOUR),
      ...(n % 23 === 0 ? { finished: 2, failed: 1 } : { finished: 0, failed: 0 }),
    })),
  );
});

describe("repair", () => {
  test("takes jobs back from a lost worker, fails those past maxLosses, and expires others", async () => {
    const queue = await openTimed(memoryStore, { ...tasks, once: { maxLosses: 0 } });
    const [again, once] = [await queue.enqueue("echo"), await queue.enqueue("once")];
    const worker = await silentWorker(queue);
    await Promise.all([worker.dequeue(), worker.dequeue()]);
    const expiring = await queue.enqueue("echo", 0, { expire: "1m" });
    queue.pass(HOUR);
    expect(await queue.repair()).toMatchObject({ workers: 0 });
    expect((await expiring.info()).error).toEqual(coded("EXPIRED"));
    queue.pass(1);
    expect(await queue.repair()).toEqual({ workers: 1, jobs: 2, pruned: 0 });
    expect(await again.info()).toMatchObject({ state: "waiting", losses: 1, errors: [] });
    await expect(once.await()).rejects.toEqual(coded("WORKER_LOST"));
  });

  test("is done by workers, with each state's own retention", async () => {
    const queue = await openTimed(memoryStore, tasks, {
      retention: { failed: "1m", finished: Number.POSITIVE_INFINITY },
    });
    const [finished, failed] = [await queue.enqueue("echo"), await queue.enqueue("boom")];
    await queue.work({ repairInterval: 10 });
    await untilInfo(failed, { state: "failed" });
    queue.pass(3 * DAY);
    await expect.poll(() => queue.job(failed.id)).toBeUndefined();
    expect(await stateOf(finished)).toBe("finished");
  });

  test("prunes in steps, between which enqueues go through", async () => {
    const queue = await openQueue("sqlite::temp:", tasks, { retention: { finished: 0 } });
    await queue.enqueueMany("echo", range(5000));
    await queue.drain({ concurrency: 500 });
    const left = new Set();
    let repaired;
    void queue.repair().then((result) => (repaired = result));
    while (!repaired) {
      await queue.enqueue("echo");
      left.add((await queue.stats()).finished);
      await new Promise(setImmediate);
    }
    expect(repaired.pruned).toBe(5000);
    expect([...left].filter((count) => count > 0 && count < 5000).length).toBeGreaterThan(1);
  });
});
