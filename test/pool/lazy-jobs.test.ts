// Once every slot is busy, the items of a `map` run as lazy jobs. Nothing may show the difference.
import { describe, expect, test } from "vitest";
import { coded, settle, testPool } from "../support/in-process.js";
import { gate, range, runScript, untilAborted } from "../support/index.js";

const ITEMS = range(40);
/** Far enough in to be a lazy job. */
const LATE = 20;

/** A map in a pool of two, whose item `LATE` runs `work` and whose item `LATE + 1` waits for `rest`. */
function mapWith(work, options = {}) {
  const pool = testPool({ size: 2 });
  const [reached, rest] = [gate(), gate()];
  const started = [];
  const handler = async (item, ctx) => {
    started.push(item);
    if (item === LATE) return work(ctx);
    if (item !== LATE + 1) return item;
    reached.open(ctx);
    await rest.opened;
    return item;
  };
  const results = pool.map(ITEMS, handler, options);
  return { pool, results, started, reached: reached.opened, resume: rest.open };
}

test("every item has an id of its own, also when it is read after the item has finished", async () => {
  const pool = testPool({ size: 2 });
  const early = new Map();
  const contexts = await pool.map(ITEMS, async (item, ctx) => {
    if (item % 3 === 0) early.set(item, ctx.id);
    return ctx;
  });
  expect(new Set(contexts.map(({ id }) => id)).size).toBe(ITEMS.length);
  for (const [item, id] of early) expect(contexts[item].id).toBe(id);
  expect(pool.stats()).toMatchObject({ waiting: 0, running: 0, finished: ITEMS.length });
});

test("a worker shows its item as a running job, with its notes, and the job can be finished by hand", async () => {
  const { pool, results, reached, resume } = mapWith((ctx) => {
    ctx.note({ step: "waiting" });
    return untilAborted(ctx.signal);
  });
  await reached;
  expect(pool.stats()).toMatchObject({ running: 2, waiting: 1, finished: LATE });
  const jobs = pool.workers().map(({ job }) => job);
  expect(jobs.map(({ payload }) => payload).sort()).toEqual([LATE, LATE + 1]);
  expect(jobs.map(({ state }) => state)).toEqual(["running", "running"]);
  const job = jobs.find(({ payload }) => payload === LATE);
  expect(job.notes).toEqual({ step: "waiting" });
  job.finish("by hand");
  resume();
  expect(await results).toEqual(ITEMS.with(LATE, "by hand"));
});

describe("an item is tried again", () => {
  const retry = { attempts: 2, backoff: 0 };

  test("if it throws", async () => {
    const failOnce = ({ attempt }) => (attempt === 1 ? Promise.reject(new Error("once")) : LATE);
    const { pool, results, resume } = mapWith(failOnce, retry);
    resume();
    expect(await results).toEqual(ITEMS);
    expect(pool.stats()).toMatchObject({ retried: 1, finished: ITEMS.length });
  });

  test("if its worker is killed", async () => {
    const hangOnce = ({ attempt, signal }) => (attempt === 1 ? untilAborted(signal) : LATE);
    const { pool, results, reached, resume, started } = mapWith(hangOnce, retry);
    await reached;
    for (const worker of pool.workers()) worker.kill();
    resume();
    expect(await results).toEqual(ITEMS);
    expect(started.length).toBe(ITEMS.length + 2);
  });
});

test.each([
  ["an abort", (_, controller) => controller.abort(), "CANCELLED"],
  ["clear", (pool) => pool.clear(), "CANCELLED"],
  ["the end of a stop's grace", (pool) => void pool.stop({ grace: 0 }), "STOPPED"],
])("%s aborts the running items, and starts no more", async (_, cancel, code) => {
  const controller = new AbortController();
  const { pool, results, reached, resume, started } = mapWith(
    ({ signal }) => untilAborted(signal),
    {
      signal: controller.signal,
    },
  );
  const { signal } = await reached;
  cancel(pool, controller);
  expect(signal.aborted).toBe(true);
  resume();
  await expect(results).rejects.toEqual(coded(code));
  expect(started).toEqual(range(LATE + 2));
  expect(pool.stats()).toMatchObject({ running: 0, waiting: 0, finished: LATE, cancelled: 3 });
});

test("a listener that is added midway is told of every item that ends after that", async () => {
  const hold = gate();
  const { pool, results, reached, resume } = mapWith(() => hold.opened);
  await reached;
  const finished = [];
  pool.on("finished", ({ job }) => finished.push(job.payload));
  hold.open(LATE);
  resume();
  await results;
  expect(finished).toEqual(ITEMS.slice(LATE));
});

test("another job waits for no more than the one item that was ready before it", async () => {
  const hold = gate();
  const { pool, results, reached, resume, started } = mapWith(() => hold.opened);
  await reached;
  const other = pool.asyncPerform(() => started.at(-1));
  hold.open(LATE);
  expect(await other).toBe(LATE + 2);
  resume();
  expect(await results).toEqual(ITEMS);
});

test.each([
  ["pause", (pool) => pool.pause(), (pool) => pool.resume()],
  ["a smaller size", (pool) => pool.resize(1), (pool) => pool.resize(2)],
])("%s holds back the next item", async (_, limit, lift) => {
  const hold = gate();
  const { pool, results, reached, resume, started } = mapWith(() => hold.opened);
  await reached;
  limit(pool);
  hold.open(LATE);
  await settle();
  expect(started.at(-1)).toBe(LATE + 1);
  lift(pool);
  resume();
  expect(await results).toEqual(ITEMS);
});

test("items that return at once, after one that did not, do not overflow the stack", async () => {
  const items = range(50_000);
  const results = testPool({ size: 1 }).map(items, (n) => (n < 3 ? Promise.resolve(n) : n));
  expect(await results).toEqual(items);
});

const flagSets = [[], ["--no-async-context-frame"]].filter((flags) =>
  flags.every((flag) => process.allowedNodeEnvironmentFlags.has(flag)),
);

test.each(flagSets.map((flags) => [flags]))(
  "each item sees the caller's AsyncLocalStorage, and no other item's enterWith, with the flags %j",
  async (flags) => {
    const script = `
      import { AsyncLocalStorage } from "node:async_hooks";
      import { createPool } from "jobwarden";
      const storage = new AsyncLocalStorage();
      const handler = async (item) => [storage.getStore(), storage.enterWith(item)][0];
      const seen = await storage.run("caller", () => createPool({ size: 2 }).map(Array(40).fill(1), handler));
      console.log([...new Set(seen)].join());`;
    expect(await runScript(script, flags)).toMatchObject({ code: 0, stdout: "caller\n" });
  },
);
