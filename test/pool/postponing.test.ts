import { pipeline, RetryAfterError } from "jobwarden";
import { describe, expect, test } from "vitest";
import { coded, fakeTime, settle, testPool } from "../support/in-process.js";
import { range } from "../support/index.js";

/** A handler that records when each item starts, and throws `error` the first time that it gets `busyItem`. */
function recordStarts(busyItem, error) {
  const began = performance.now();
  const starts = [];
  const run = (item) => {
    const isFirst = !starts.some(([earlier]) => earlier === item);
    starts.push([item, Math.round(performance.now() - began)]);
    if (item === busyItem && isFirst) throw error;
    return item;
  };
  return { starts, run };
}

describe("RetryAfterError", () => {
  test("runs the job again at the given time, and spends no attempt", async () => {
    const pass = fakeTime();
    const pool = testPool();
    const seen = [];
    pool.on("retrying", ({ attempt, delay, isPostponed }) =>
      seen.push([attempt, delay, isPostponed]),
    );
    const attempts = [];
    const job = pool.asyncPerform(({ attempt }) => {
      if (attempts.push(attempt) === 1) throw new RetryAfterError("30s");
      if (attempts.length === 2) throw new RetryAfterError(new Date(Date.now() + 5000));
      return "done";
    });
    await pass(29_999);
    expect(pool.stats()).toMatchObject({ delayed: 1, running: 0 });
    await pass(1);
    await pass(5000);
    expect(await job).toBe("done");
    expect(attempts).toEqual([1, 1, 1]);
    expect(seen).toEqual([
      [1, 30_000, true],
      [1, 5000, true],
    ]);
  });

  test("spends attempts past maxPostponements, and never reaches whoever awaits the job", async () => {
    const pool = testPool();
    const attempts = [];
    let outerRuns = 0;
    const busy = ({ attempt }) => {
      attempts.push(attempt);
      throw new RetryAfterError(0);
    };
    const outer = pool.asyncPerform(() => {
      outerRuns++;
      return pool.asyncPerform(busy, { attempts: 2, maxPostponements: 3 });
    });
    await expect(outer).rejects.toMatchObject({
      code: "RESTART_LIMIT",
      cause: coded("RETRY_AFTER"),
    });
    expect(attempts).toEqual([1, 1, 1, 1, 2]);
    expect(outerRuns).toBe(1);
  });

  test("by default postpones a job 100 times", async () => {
    let runs = 0;
    const job = testPool().asyncPerform(() => {
      runs++;
      throw new RetryAfterError(0);
    });
    await expect(job).rejects.toEqual(coded("RESTART_LIMIT"));
    expect(runs).toBe(101);
  });

  test("with hold: key, starts no job of that key until then, and others go on", async () => {
    const pass = fakeTime();
    const { starts, run } = recordStarts("a1", new RetryAfterError(1000, { hold: "key" }));
    const pool = testPool({ size: 3, keyConcurrency: 3 });
    const all = pool.map(["a1", "a2", "a3", "b1", "a4", "b2"], run, { key: (item) => item[0] });
    await pass(1000);
    expect(await all).toHaveLength(6);
    expect(Object.fromEntries(starts)).toEqual({
      a1: 1000,
      a2: 1000,
      a3: 1000,
      a4: 1000,
      b1: 0,
      b2: 0,
    });
  });

  test("with hold: all, starts no job of the pool, not even one that already has a worker", async () => {
    const pass = fakeTime();
    const { starts, run } = recordStarts(0, new RetryAfterError(1000, { hold: "all" }));
    const pool = testPool({ size: 3 });
    pool.performMany(range(5), run);
    await pass(999);
    expect(starts).toEqual([[0, 0]]);
    expect(pool.stats()).toMatchObject({ waiting: 5, running: 0 });
    await pass(1);
    expect(pool.stats()).toMatchObject({ finished: 5, retried: 1 });
  });

  test("a shorter hold does not end a longer one", async () => {
    const pass = fakeTime();
    const pool = testPool();
    const starts = [];
    pool.performMany([5000, 100], async (ms, { notes, note }) => {
      starts.push(ms);
      if (notes.hasWaited) return;
      note({ hasWaited: true });
      await undefined;
      throw new RetryAfterError(ms, { hold: "all" });
    });
    await pass(4999);
    expect(starts).toHaveLength(2);
    await pass(1);
    expect(starts).toHaveLength(4);
  });

  test("a job can expire during a hold", async () => {
    const pass = fakeTime();
    const { run } = recordStarts(0, new RetryAfterError(1000, { hold: "all" }));
    const [first, second] = testPool().asyncPerformMany(range(2), run, { expire: 500 });
    const outcome = second.outcome();
    await pass(1000);
    expect(await outcome).toMatchObject({ error: coded("EXPIRED") });
    expect(await first).toBe(0);
  });

  test("holds one stage of a pipeline, and the others go on", async () => {
    const pass = fakeTime();
    const { starts, run } = recordStarts(0, new RetryAfterError(1000, { hold: "all" }));
    const passed = [];
    await using line = pipeline()
      .stage("read", (n) => passed.push(n) - 1)
      .stage("send", run);
    const jobs = range(3).map((n) => line.push(n));
    await pass(999);
    expect([passed.length, starts.length]).toEqual([3, 1]);
    await pass(1);
    expect(await Promise.all(jobs)).toEqual([0, 1, 2]);
  });

  test.each([
    [-1],
    ["soon"],
    [Number.POSITIVE_INFINITY],
    [new Date(Number.NaN)],
    [1, { hold: "pool" }],
  ])("refuses %s %o", (time, options = undefined) => {
    expect(() => new RetryAfterError(time, options)).toThrow(coded("INVALID"));
  });

  test("says how to pass a Retry-After header", () => {
    expect(() => new RetryAfterError("120")).toThrow('such as "120s" for a Retry-After header');
    expect(() => new RetryAfterError(new Date(0).toUTCString())).toThrow(
      "such as new Date(header)",
    );
  });
});

describe("keyRate", () => {
  test("limits each key by itself, and a throttled key does not hold up a fan-out", async () => {
    const pass = fakeTime();
    const { starts, run } = recordStarts();
    const pool = testPool({ size: 2, keyConcurrency: 5, keyRate: { limit: 2, per: 1000 } });
    const all = pool.map(["a1", "a2", "a3", "a4", "a5", "b1", "b2", "b3"], run, {
      key: (item) => item[0],
    });
    await pass(1000);
    await pass(1000);
    await all;
    expect(Object.fromEntries(starts)).toEqual({
      a1: 0,
      a2: 0,
      a3: 1000,
      a4: 1000,
      a5: 2000,
      b1: 0,
      b2: 0,
      b3: 1000,
    });
  });

  test("a job that falls due while another of its key is about to start waits its turn", async () => {
    const pass = fakeTime();
    const { starts, run } = recordStarts();
    const pool = testPool({ keyConcurrency: 5, keyRate: { limit: 1, per: 100 } });
    pool.performMany(range(3), run, { key: "k", delay: 10 });
    for (const ms of [10, 100, 100]) await pass(ms);
    expect(starts).toEqual([
      [0, 10],
      [1, 110],
      [2, 210],
    ]);
  });

  test("holds on a stage, which needs a key for it", async () => {
    const pass = fakeTime();
    const { starts, run } = recordStarts();
    const keyRate = { limit: 1, per: 100 };
    expect(() => pipeline().stage("send", run, { keyRate })).toThrow(/keyRate needs a key/);
    await using line = pipeline().stage("send", run, { keyRate, key: (item) => item[0] });
    for (const item of ["a1", "a2", "b1"]) line.push(item);
    await settle();
    await pass(100);
    expect(Object.fromEntries(starts)).toEqual({ a1: 0, a2: 100, b1: 0 });
  });
});
