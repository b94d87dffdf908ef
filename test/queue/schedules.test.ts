import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { memoryStore } from "../../src/store/memory/index.js";
import { gate, range } from "../support/index.js";
import { openQueue, openTimed } from "../support/queue.js";
import { stores } from "../support/stores.js";

const echo = (input) => input;
const MINUTE = 60_000;
const at = (minutes) => new Date(Date.UTC(2030, 0, 1) + minutes * MINUTE);
const jobsOf = async (queue) => (await queue.jobs({ limit: 1000 })).jobs.reverse();
const ticksOf = async (queue) => (await jobsOf(queue)).map(({ notes }) => notes.schedule.tick);

async function drainAfter(queue, minutes) {
  queue.pass(minutes * MINUTE);
  return queue.drain();
}

describe.each(stores)("schedules on $name", ({ open }) => {
  test("each tick makes a job with the schedule's options, and the list has its last and next run", async () => {
    const queue = await openTimed(open, { echo });
    const input = { since: new Date(0) };
    const options = { task: "echo", input, priority: 3, attempts: 2, notes: { by: "ops" } };
    await queue.schedule("report", { cron: "0 10 * * *", timeZone: "Asia/Tokyo", ...options });
    await queue.schedule("other", { cron: "@yearly", task: "echo" });
    expect(await drainAfter(queue, 59)).toMatchObject({ finished: 0 });
    await drainAfter(queue, 1);
    await queue.drain();
    const notes = { by: "ops", schedule: { name: "report", tick: at(60) } };
    expect(await jobsOf(queue)).toMatchObject([{ ...options, notes, result: input }]);
    expect(await queue.schedules()).toEqual([
      expect.objectContaining({ name: "other", timeZone: "UTC", lastRun: undefined }),
      {
        name: "report",
        cron: "0 10 * * *",
        timeZone: "Asia/Tokyo",
        every: undefined,
        task: "echo",
        input,
        queue: "default",
        priority: 3,
        attempts: 2,
        notes: { by: "ops" },
        paused: false,
        missed: "once",
        maxMissed: 100,
        overlap: "allow",
        lastRun: at(60),
        nextRun: at(25 * 60),
      },
    ]);
  });

  test.each([
    ["skip", "task", { task: "renamed" }],
    ["wait", "task", { task: "renamed" }],
    ["skip", "queue", { queue: "moved" }],
    ["wait", "queue", { queue: "moved" }],
  ])("with overlap %s, a tick of its old %s holds up no later one", async (overlap, _, change) => {
    const queue = await openTimed(open, { old: echo, renamed: echo });
    const options = { every: "1m", task: "old", queue: "left", overlap };
    await queue.schedule("s", options);
    await drainAfter(queue, 1);
    await queue.schedule("s", { ...options, ...change });
    const served = change.task ? { tasks: ["renamed"], queues: ["left"] } : { queues: ["moved"] };
    for (const _ of range(2)) {
      queue.pass(MINUTE);
      expect((await queue.drain(served)).finished).toBe(1);
    }
  });

  test.each([
    ["skip", 0],
    ["wait", 1],
  ])("with overlap %s, no tick runs beside a job of its old task", async (overlap, later) => {
    const queue = await openTimed(open, { old: {}, renamed: echo });
    await queue.schedule("s", { every: "1m", task: "old", overlap });
    await drainAfter(queue, 1);
    const running = await (await queue.register()).dequeue();
    await queue.schedule("s", { every: "1m", task: "renamed", overlap });
    expect((await drainAfter(queue, 1)).finished).toBe(0);
    await running.finish();
    expect((await queue.drain()).finished).toBe(later);
    expect((await drainAfter(queue, 1)).finished).toBe(1);
  });

  test("declaring it again moves its next run only if its timing has changed", async () => {
    const queue = await openTimed(open, { echo });
    const declare = (options) => queue.schedule("s", { task: "echo", every: "10m", ...options });
    await Promise.all(range(4).map(() => declare()));
    queue.pass(11 * MINUTE);
    expect((await declare()).nextRun).toEqual(at(10));
    expect((await declare({ input: "new" })).nextRun).toEqual(at(10));
    await queue.drain();
    expect(await jobsOf(queue)).toMatchObject([{ result: "new" }]);
    expect(await declare({ every: "1h" })).toMatchObject({ lastRun: at(10), nextRun: at(71) });
  });

  test("a pause outlasts a new declaration, its ticks get no jobs, and a removal is final", async () => {
    const queue = await openTimed(open, { echo });
    const options = { task: "echo", cron: "*/10 * * * *", missed: "all" };
    await queue.schedule("s", options);
    expect(await queue.pauseSchedule("s")).toMatchObject({ paused: true, nextRun: undefined });
    expect(await queue.schedule("s", options)).toMatchObject({ paused: true });
    await drainAfter(queue, 35);
    expect(await queue.resumeSchedule("s")).toMatchObject({ paused: false, nextRun: at(40) });
    queue.pass(5 * MINUTE);
    await queue.resumeSchedule("s");
    await queue.drain();
    expect(await queue.removeSchedule("s")).toBe(true);
    expect(await queue.removeSchedule("s")).toBe(false);
    await drainAfter(queue, 60);
    expect(await ticksOf(queue)).toEqual([at(40)]);
    await expect(queue.resumeSchedule("s")).rejects.toMatchObject({ code: "NOT_FOUND" });
  });

  test("after five ticks with no worker, racing workers follow each policy for missed ticks", async () => {
    const queue = await openTimed(open, { echo });
    const policies = {
      skip: { missed: "skip" },
      once: {},
      all: { missed: "all" },
      bounded: { missed: "all", maxMissed: 2 },
    };
    for (const [name, policy] of Object.entries(policies))
      await queue.schedule(name, { task: "echo", input: name, every: "10m", ...policy });
    queue.pass(55 * MINUTE);
    await Promise.all(range(3).map(() => queue.drain()));
    await drainAfter(queue, 5.5);
    const ticks = { skip: [], once: [], all: [], bounded: [] };
    for (const { input, notes } of await jobsOf(queue)) ticks[input].push(notes.schedule.tick);
    expect(ticks).toEqual({
      skip: [60].map(at),
      once: [50, 60].map(at),
      all: [10, 20, 30, 40, 50, 60].map(at),
      bounded: [40, 50, 60].map(at),
    });
  });

  test.each([
    ["allow", ["running", "running"]],
    ["skip", ["running"]],
    ["wait", ["running", "waiting"]],
  ])("with overlap %s, a tick during a run leaves jobs that are %j", async (overlap, states) => {
    const release = gate();
    const queue = await openTimed(open, { slow: () => release.opened, echo });
    const statesNow = async () => (await jobsOf(queue)).map(({ state }) => state);
    const tick = async () => {
      queue.pass(MINUTE);
      await queue.drain({ tasks: ["echo"] });
    };
    await queue.schedule("s", { task: "slow", every: "1m", overlap });
    await tick();
    await queue.work({ missingAfter: "1h" });
    await expect.poll(statesNow).toEqual(["running"]);
    await tick();
    await expect.poll(statesNow).toEqual(states);
    release.open();
    await expect.poll(statesNow).toEqual(states.map(() => "finished"));
    await tick();
    await expect.poll(statesNow).toEqual([...states, "one more"].map(() => "finished"));
  });
});

test("a running worker fires a schedule that is declared later", async () => {
  const ran = gate();
  const queue = await openQueue(memoryStore(), { ran: ran.open });
  await queue.work();
  await queue.schedule("s", { task: "ran", input: "tick", every: 20 });
  expect(await ran.opened).toBe("tick");
});

test("a task's own delay and unique key do not hold back its ticks", async () => {
  const queue = await openTimed(memoryStore, { echo: { run: echo, delay: "1h", unique: "u" } });
  await queue.schedule("s", { task: "echo", every: "1m", missed: "all" });
  expect(await drainAfter(queue, 3)).toMatchObject({ finished: 3 });
});

test.each([
  [{}, "either cron"],
  [{ cron: "@daily", every: "1h" }, "either cron"],
  [{ every: "1h", timeZone: "UTC" }, "either cron"],
  [{ every: 0 }, "above zero"],
  [{ cron: "0 0 31 2 *" }, "never matches"],
  [{ cron: "@daily", timezone: "UTC" }, 'Did you mean "timeZone"'],
  [{ cron: "@daily", task: "ecko" }, 'Did you mean "echo"'],
  [{ cron: "@daily", task: "strict", input: "1" }, "not valid for task"],
  [{ cron: "@daily", delay: 1 }, "unknown option"],
  [{ cron: "@daily", maxMissed: 3 }, "maxMissed needs"],
  [{ cron: "@daily", key: "k", overlap: "wait" }, "already orders"],
])("%j is refused, and the stored schedule stays", async (options, message) => {
  const queue = await openTimed(memoryStore, { echo, strict: { run: echo, schema: z.number() } });
  const before = await queue.schedule("s", { task: "echo", every: "1h" });
  await expect(queue.schedule("s", { task: "echo", ...options })).rejects.toMatchObject({
    code: "INVALID",
    message: expect.stringContaining(message),
  });
  expect(await queue.schedules()).toEqual([before]);
});

describe("the stored form of a schedule", () => {
  const definition = {
    timing: { cron: "0 * * * *", timeZone: "UTC" },
    missed: "all",
    maxMissed: 5,
    overlap: "skip",
    job: {
      task: "echo",
      queue: "default",
      input: '{"a":1}',
      priority: 2,
      policy: '{"attempts":3}',
      key: { name: "k", concurrency: 1, rate: null },
      notes: [["by", '"ops"']],
      expires: { after: 1000 },
    },
  };

  async function openWith(definitions) {
    let store;
    const keep = (options) => {
      store = memoryStore(options);
      return store;
    };
    const queue = await openTimed(keep, { echo });
    for (const [name, stored] of Object.entries(definitions)) {
      const times = { nextRun: +at(60), lastRun: null };
      const record = { name, version: "1", definition: JSON.stringify(stored), ...times };
      await store.enqueue([{ jobs: [], schedule: { record, replaces: null } }]);
    }
    return { queue, store };
  }

  test("is what earlier releases wrote, with a scope", async () => {
    const { queue, store } = await openWith({});
    await queue.schedule("s", {
      cron: "0 * * * *",
      missed: "all",
      maxMissed: 5,
      overlap: "skip",
      task: "echo",
      input: { a: 1 },
      priority: 2,
      attempts: 3,
      key: "k",
      notes: { by: "ops" },
      expire: "1s",
    });
    expect(JSON.parse((await store.schedules(null)).schedules[0].definition)).toEqual({
      ...definition,
      scope: "3658893d8f77",
    });
  });

  test("of an earlier release goes on skipping for the job that it has made", async () => {
    const job = { ...definition.job, expires: null };
    const { queue, store } = await openWith({ s: { ...definition, job } });
    await queue.pause();
    await drainAfter(queue, 60);
    await queue.schedule("s", { cron: "0 * * * *", overlap: "skip", task: "echo" });
    await drainAfter(queue, 60);
    expect((await store.read([1, 2])).jobs).toMatchObject([{ unique: "\ts" }]);
  });

  test("keeps the fields of a later release, and one that cannot fire holds up no other", async () => {
    const later = { ...definition, jitter: 5 };
    const broken = { ...definition, timing: { cron: "@daily", timeZone: "Europe/Atlantis" } };
    const { queue, store } = await openWith({ broken, later });
    expect(await drainAfter(queue, 60)).toMatchObject({ finished: 1 });
    expect(queue.errors.splice(0)).toMatchObject([{ code: "INVALID" }]);
    expect((await queue.schedules())[1]).not.toHaveProperty("jitter");
    const { schedules } = await store.schedules({ names: ["later"] });
    expect(JSON.parse(schedules[0].definition)).toEqual(later);
  });
});

test("many schedules that are due together leave the event loop its turns", async () => {
  const queue = await openTimed(memoryStore, { echo });
  const options = { cron: "* * * * *", timeZone: "Europe/Berlin", task: "echo", queue: "idle" };
  const { DateTimeFormat } = Intl;
  const formatters = vi.spyOn(Intl, "DateTimeFormat").mockImplementation(function construct(
    ...args
  ) {
    return Reflect.construct(DateTimeFormat, args);
  });
  await Promise.all(range(500).map((n) => queue.schedule(`tenant ${n}`, options)));
  let [inThisTurn, max] = [0, 0];
  queue.on("enqueued", () => {
    max = Math.max(max, ++inThisTurn);
    setImmediate(() => inThisTurn--);
  });
  await drainAfter(queue, 1);
  expect((await queue.stats()).waiting).toBe(500);
  expect(max).toBe(100);
  expect(formatters.mock.calls.length).toBeLessThanOrEqual(1);
});

test("schedules gives the options of each one's jobs", async () => {
  const queue = await openTimed(stores[0].open, { echo: { run: echo, timeout: "1m" } });
  const options = {
    priority: 2,
    attempts: 3,
    backoff: 500,
    maxPostponements: 4,
    expire: 1000,
    key: 'a"b',
    keyConcurrency: 2,
    keyRate: { limit: 1, per: 1000 },
    notes: { by: 1n },
    queue: "nightly",
  };
  await queue.schedule("full", { every: "1h", task: "echo", ...options });
  await queue.schedule("plain", { every: "1h", task: "echo" });
  expect(await queue.schedules()).toMatchObject([
    { ...options, timeout: 60_000 },
    { priority: 0, attempts: undefined, expire: undefined, key: undefined, notes: {} },
  ]);
});
