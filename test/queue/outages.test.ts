import { setTimeout as sleep } from "node:timers/promises";
import { JobwardenError } from "jobwarden";
import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { coded, never } from "../support/in-process.js";
import { gate, range } from "../support/index.js";
import { openQueue, stateOf, untilInfo } from "../support/queue.js";
import { breakable } from "./breakable.js";
import { holding } from "./holding.js";

/** A queue whose way to the store can be broken. Call it with the same store for another process. */
async function connect(store = memoryStore(), options = {}) {
  const [link, held, errors] = [breakable(store), holding(), []];
  const tasks = { hold: held.run, echo: (input) => input };
  const onError = (error) => errors.push(error);
  return { link, held, errors, queue: await openQueue(link.store, tasks, { onError, ...options }) };
}

describe("while the store is down", () => {
  test("calls try for retryFor and then say so", async () => {
    const { link, queue } = await connect(undefined, { retryFor: 30 });
    link.down = true;
    for (const call of [queue.enqueue("echo"), queue.work(), queue.drain(), queue.stats()].map(
      (each) => each.catch((error) => error),
    ))
      expect(await call).toEqual(coded("UNAVAILABLE"));
    link.down = false;
    expect(await queue.stats()).toMatchObject({ enqueued: 0, workers: { idle: 0 } });
  });

  test("outcomes, enqueues and waits are kept until it returns, and so is the capacity", async () => {
    const { link, held, errors, queue } = await connect();
    const jobs = await queue.enqueueMany("hold", range(4));
    await queue.work({ concurrency: 2 });
    await held.hasStarted([0, 1]);
    link.down = true;
    held.end(0, 1);
    const results = Promise.all([
      ...jobs.slice(0, 2).map((job) => job.await()),
      queue.enqueue("echo"),
    ]);
    await expect.poll(() => errors.length).toBeGreaterThan(2);
    link.down = false;
    const [first, second, enqueued] = await results;
    expect(first).toBe(0);
    expect(second).toBe(1);
    expect(enqueued.isNew).toBe(true);
    await held.hasStarted([0, 1, 2, 3]);
  });

  test.each([
    ["refuses", (link) => (link.down = true)],
    ["never answers", (link) => Object.assign(link.store, { exchange: never, unregister: never })],
  ])("close keeps its deadline if the store %s, and every enqueue settles", async (_, fail) => {
    const { link, held, errors, queue } = await connect(undefined, { retryFor: "1h" });
    await queue.enqueue("hold", 0);
    await queue.work();
    await held.hasStarted([0]);
    fail(link);
    const enqueued = queue.enqueue("echo").catch((error) => error);
    await queue.close({ grace: 10 });
    expect(errors.at(-1).message).toMatch(/did not answer in time/);
    expect(await enqueued).toMatchObject(link.down ? { code: "STOPPED" } : { isNew: true });
  });

  test("nobody is declared lost, until it has been back for missingAfter", async () => {
    const store = memoryStore();
    const [slow, quick] = [await connect(store), await connect(store)];
    const job = await slow.queue.enqueue("hold", 0);
    await slow.queue.work({ missingAfter: 400 });
    await slow.held.hasStarted([0]);
    await quick.queue.work({ missingAfter: "1h", heartbeatInterval: 10 });
    slow.link.down = quick.link.down = true;
    await sleep(450);
    quick.link.down = false;
    const back = Date.now();
    expect(await quick.queue.repair()).toMatchObject({ workers: 0 });
    await quick.held.hasStarted([0]);
    const { started, losses } = await (await quick.queue.job(job.id)).info();
    expect(started - back).toBeGreaterThanOrEqual(350);
    expect(losses).toBe(1);
    slow.link.down = false;
    await expect.poll(() => slow.held.aborted).toEqual(["WORKER_LOST"]);
    await expect.poll(() => quick.queue.workers()).toHaveLength(2);
  });

  test("nor by a more patient worker whose heartbeat merely hung", async () => {
    const [store, thaw] = [memoryStore(), gate()];
    const [slow, quick] = [await connect(store), await connect(store)];
    await slow.queue.register({ missingAfter: 400 });
    await quick.queue.register({ missingAfter: "1h", heartbeatInterval: 10 });
    slow.link.down = true;
    quick.link.store.heartbeat = (beat) => thaw.opened.then(() => store.heartbeat(beat));
    await sleep(500);
    const back = performance.now();
    thaw.open();
    await expect.poll(() => quick.queue.workers()).toHaveLength(1);
    expect(performance.now() - back).toBeGreaterThan(400);
    slow.link.down = false;
  });
});

describe("a lost reply", () => {
  test("to an enqueue adds no second job", async () => {
    const { link, queue } = await connect();
    const [, jobs] = await Promise.all([
      link.loseReply("enqueue"),
      queue.enqueueMany("echo", range(3)),
    ]);
    expect((await queue.jobs()).jobs.map(({ id }) => id).reverse()).toEqual(
      jobs.map(({ id }) => id),
    );
  });

  test("to a claim costs the jobs no attempt and no loss", async () => {
    const { link, held, queue } = await connect();
    const job = await queue.enqueue("hold", 0);
    await Promise.all([link.loseReply("exchange"), queue.work({ heartbeatInterval: 10 })]);
    await held.hasStarted([0]);
    expect(await job.info()).toMatchObject({ retries: 0, losses: 0, errors: [] });
  });

  test("to a report records the outcome once, and announces it once", async () => {
    const { link, queue } = await connect();
    const events = [];
    queue.on("finished", ({ value }) => events.push(value));
    await queue.enqueue("echo", 1);
    const lost = link.loseReply("exchange", ({ accepted }) => accepted.length > 0);
    expect((await Promise.all([queue.drain(), lost]))[0].finished).toBe(1);
    const hours = await queue.history();
    expect(events).toEqual([1]);
    expect(hours.filter(({ finished }) => finished > 0)).toMatchObject([{ finished: 1 }]);
  });

  test("to a lock leaves one hold, which its caller has", async () => {
    const { link, queue } = await connect();
    const [, lock] = await Promise.all([link.loseReply("lock"), queue.lock("a", "1h")]);
    expect(await queue.locks()).toMatchObject([{ owner: lock.owner }]);
  });

  test("to a change that is not safe to repeat is passed on", async () => {
    const { link, queue } = await connect();
    const job = await queue.enqueue("echo");
    void link.loseReply("retry");
    await expect(job.retry()).rejects.toEqual(coded("UNAVAILABLE"));
    expect((await job.info()).retries).toBe(1);
  });
});

describe("a result that the store refuses holds up no other job", () => {
  async function refuse(code) {
    const [store, refusal] = [memoryStore(), { code }];
    const exchange = async (reports, request) => {
      if (refusal.code && reports.some(({ result }) => result === '"bad"'))
        throw new JobwardenError(code, "refused");
      return store.exchange(reports, request);
    };
    const { queue } = await connect({ ...store, exchange });
    const [first, bad, ...rest] = await queue.enqueueMany("echo", [0, "bad", ...range(10)]);
    await queue.work({ heartbeatInterval: 20 });
    for (const job of [first, ...rest]) await untilInfo(job, { state: "finished" });
    await untilInfo(await queue.enqueue("echo"), { state: "finished" });
    return { bad, refusal };
  }

  test("and fails its own if it can never be stored", async () => {
    const { bad } = await refuse("TOO_LARGE");
    await expect(bad.await()).rejects.toEqual(coded("TOO_LARGE"));
  });

  test("and is kept until there is room for it", async () => {
    const { bad, refusal } = await refuse("STORE");
    expect(await stateOf(bad)).toBe("running");
    refusal.code = undefined;
    expect(await bad.await()).toBe("bad");
  });
});

test("an idle worker does not spin, whatever waits for it", async () => {
  const { link, queue } = await connect(undefined, { pollInterval: 100 });
  await queue.pause("paused");
  await queue.enqueue("echo", 0, { queue: "paused" });
  await queue.enqueue("echo", 0, { delay: "1h", expire: "2h" });
  const began = performance.now();
  await queue.work({ queues: ["default", "paused"] });
  const polls = () => link.calls.filter((method) => method === "exchange").length;
  await expect.poll(polls).toBeGreaterThanOrEqual(4);
  expect(polls()).toBeLessThanOrEqual((performance.now() - began) / 100 + 2);
});

test("heartbeats go on while the store works through what follows from a rescue", async () => {
  const store = memoryStore();
  let [isAdvancing, beatsMeanwhile] = [false, 0];
  const queue = await openQueue(
    {
      ...store,
      rescue: async () => ({ workers: 1, jobs: 1 }),
      async advance() {
        isAdvancing = true;
        return beatsMeanwhile < 3;
      },
      heartbeat(beat) {
        if (isAdvancing) beatsMeanwhile++;
        return store.heartbeat(beat);
      },
    },
    { task() {} },
  );
  await queue.work({ heartbeatInterval: 10 });
  await expect.poll(() => beatsMeanwhile).toBeGreaterThanOrEqual(3);
});
