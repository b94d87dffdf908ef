import { AsyncLocalStorage } from "node:async_hooks";
import * as Effect from "effect/Effect";
import {
  asyncPerform,
  asyncPerformMany,
  awaitMany,
  defaultPool,
  FatalError,
  perform,
  performMany,
} from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import {
  coded,
  fakeTime,
  never,
  occupy,
  printed,
  settle,
  sleep,
  testPool,
  throwing,
} from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";

const boom = new Error("boom");

describe("a handler", () => {
  test("may return a value, a promise, a job or an Effect", async () => {
    const pool = testPool();
    const results = [
      () => 1,
      async () => 2,
      () => pool.asyncPerform(() => 3),
      () => Effect.succeed(4),
    ];
    expect(await pool.map(results, (make) => make())).toEqual([1, 2, 3, 4]);
  });

  test("gets a worker at submit, but is not called inside that call", async () => {
    const handler = vi.fn(({ id, attempt }) => ({ id, attempt }));
    const job = testPool().asyncPerform(handler);
    expect(job.state).toBe("running");
    expect(handler).not.toHaveBeenCalled();
    expect(await job).toEqual({ id: job.id, attempt: 1 });
  });

  test("that is an Effect is interrupted by a cancel, and its finalizers run", async () => {
    const [started, finalized] = [gate(), gate()];
    const work = Effect.andThen(Effect.sync(started.open), Effect.never);
    const job = testPool().asyncPerform(() => Effect.ensuring(work, Effect.sync(finalized.open)));
    await started.opened;
    job.cancel("enough");
    await finalized.opened;
    expect(await job.outcome()).toEqual({ status: "cancelled", reason: "enough" });
  });

  test("sees its submitter's async context on every attempt, and nobody else's", async () => {
    const pool = testPool({ size: 3 });
    const storage = new AsyncLocalStorage();
    const seen = range(100).map(() => []);
    const submit = (index) =>
      pool.asyncPerform(
        async ({ attempt }) => {
          seen[index].push(storage.getStore());
          await undefined;
          seen[index].push(storage.getStore());
          if (attempt === 1) throw boom;
        },
        { attempts: 2, backoff: index % 2 },
      );
    const storeOf = (index) => (index % 3 ? index : undefined);
    await awaitMany(range(100).map((i) => (i % 3 ? storage.run(i, submit, i) : submit(i))));
    expect(seen).toEqual(range(100).map((index) => Array(4).fill(storeOf(index))));
  });

  test("reports notes and progress to subscribers and to the pool's listeners", async () => {
    const pool = testPool();
    const [events, poolEvents] = [[], []];
    for (const type of ["enqueued", "started", "retrying", "finished"]) {
      pool.on(type, (event) => poolEvents.push(event.type));
    }
    const handler = ({ attempt, note, progress }) => {
      if (attempt === 1) throw boom;
      note({ a: 1, b: 2 });
      note({ a: null });
      progress(50);
    };
    const job = pool.asyncPerform(handler, { attempts: 2, backoff: 0 });
    job.subscribe((event) => events.push(event));
    await job;
    expect(events).toEqual([
      { type: "started", attempt: 1 },
      { type: "retrying", attempt: 1, error: boom, delay: 0 },
      { type: "started", attempt: 2 },
      { type: "note", notes: { a: 1, b: 2 } },
      { type: "note", notes: { b: 2 } },
      { type: "progress", percent: 50 },
      { type: "finished", value: undefined },
    ]);
    expect(poolEvents).toEqual(["enqueued", "started", "retrying", "started", "finished"]);
    expect(job.progress).toBe(50);
    expect(job.notes).toEqual({ b: 2 });
  });
});

test.each([
  { priorty: 1 },
  { delay: -1 },
  { timeout: Number.NaN },
  { attempts: 0 },
  { delay: 1, at: new Date(0) },
  { key: {} },
  { signal: {} },
])("the options %j are refused at the call", (options) => {
  const pool = testPool();
  expect(() => pool.asyncPerform(() => {}, options)).toThrow(coded("INVALID"));
  expect(pool.stats()).toMatchObject({ waiting: 0, running: 0 });
});

test("the bare functions use a default pool, which is made anew after a stop", async () => {
  const done = [];
  perform(() => done.push(1));
  performMany([2, 3], (item) => done.push(item));
  await defaultPool().stop();
  const jobs = [asyncPerform(() => 4), ...asyncPerformMany([5], (item) => item)];
  expect(done).toEqual([1, 2, 3]);
  expect(await awaitMany(jobs)).toEqual([4, 5]);
});

describe("order", () => {
  test("survives a long backlog being thinned out and added to", async () => {
    const pool = testPool({ size: 1 });
    const order = [];
    pool.pause();
    const kept = [];
    for (const item of range(2000)) {
      const job = pool.asyncPerform(() => order.push(item));
      if (item % 10 === 0) kept.push(job);
      else job.cancel();
    }
    kept[1].cancel();
    pool.resume();
    await pool.idle();
    expect(order).toEqual(range(2000).filter((item) => item % 10 === 0 && item !== 10));
  });

  test("is by priority, then by arrival", async () => {
    const pool = testPool({ size: 1 });
    const order = [];
    pool.pause();
    for (const [index, priority] of [0, 5, -1, 5, 0.5].entries()) {
      pool.perform(() => order.push(index), { priority });
    }
    pool.resume();
    await pool.idle();
    expect(order).toEqual([1, 3, 4, 0, 2]);
  });

  test("holds when a cancelled job's worker is used again at once", async () => {
    const pool = testPool();
    const order = [];
    const submit = (name) => pool.asyncPerform(() => order.push(name));
    const [first] = ["a", "b"].map(submit);
    first.cancel();
    await submit("c");
    expect(order).toEqual(["b", "c"]);
  });

  test("keeps a batch together, even if a listener submits", async () => {
    const pool = testPool({ size: 1 });
    const order = [];
    const undo = pool.on("enqueued", () => {
      undo();
      pool.perform(() => order.push("other"));
    });
    const onProgress = vi.fn();
    pool.performMany(new Set([1, 2, 3]), (item) => order.push(item), { onProgress });
    await pool.idle();
    expect(order).toEqual([1, 2, 3, "other"]);
    expect(onProgress).toHaveBeenLastCalledWith({ total: 3, finished: 3, failed: 0, cancelled: 0 });
  });
});

describe("time", () => {
  test("left of a delay is readable, and a delayed job can be cancelled", async () => {
    const advance = fakeTime();
    const pool = testPool();
    const delayed = pool.asyncPerform(() => {}, { delay: "30 days" });
    const timed = pool.asyncPerform(() => {}, { at: new Date(Date.now() + 1000) });
    await advance(999);
    expect(timed.state).toBe("waiting");
    expect(timed.startsIn).toBe(1);
    expect(pool.stats().delayed).toBe(2);
    await advance(1);
    expect([timed.state, delayed.state]).toEqual(["finished", "waiting"]);
    delayed.cancel();
    expect(delayed.startsIn).toBe(0);
    expect(vi.getTimerCount()).toBe(0);
  });

  test("spent waiting does not count toward a timeout", async () => {
    const advance = fakeTime();
    const pool = testPool({ size: 1 });
    pool.performMany(range(50), () => sleep(100), { timeout: 500 });
    for (const _ of range(50)) await advance(100);
    expect(pool.stats()).toMatchObject({ finished: 50, failed: 0 });
  });

  test("runs out for each attempt on its own", async () => {
    const handler = vi.fn(({ signal }) => untilAborted(signal));
    const job = testPool().asyncPerform(handler, { timeout: 1, attempts: 2, backoff: 0 });
    await expect(job.await()).rejects.toEqual(coded("JOB_TIMEOUT"));
    expect(handler).toHaveBeenCalledTimes(2);
  });

  test("expires a job that has not started, but not a retry", async () => {
    const advance = fakeTime();
    const pool = testPool({ size: 1 });
    const flaky = vi.fn().mockRejectedValueOnce(boom);
    const retried = pool.asyncPerform(flaky, { expire: 50, attempts: 2, backoff: 100 });
    const release = occupy(pool);
    const late = pool.asyncPerform(never, { expire: new Date(Date.now() + 50) }).outcome();
    await advance(50);
    expect((await late).error).toEqual(coded("EXPIRED"));
    release();
    await advance(50);
    expect(retried.state).toBe("finished");
  });

  test("between attempts is what the backoff function says", async () => {
    const advance = fakeTime();
    const backoff = vi.fn((attempt) => `${attempt}s`);
    const job = testPool().asyncPerform(throwing(boom), { attempts: 3, backoff });
    await advance(1000);
    expect(job.state).toBe("waiting");
    expect(job.startsIn).toBe(2000);
    await advance(2000);
    expect(job.state).toBe("failed");
    expect(backoff.mock.calls).toEqual([
      [1, boom],
      [2, boom],
    ]);
  });
});

describe("a failure", () => {
  test("that is a FatalError skips the remaining attempts", async () => {
    const handler = vi.fn(throwing(new FatalError()));
    await expect(testPool().asyncPerform(handler, { attempts: 5 })).rejects.toThrow(FatalError);
    expect(handler).toHaveBeenCalledOnce();
  });

  test("of the backoff function is reported, and the job keeps its own error", async () => {
    const pool = testPool();
    const job = pool.asyncPerform(throwing(boom), { attempts: 2, backoff: () => "soon" });
    await expect(job.await()).rejects.toBe(boom);
    expect(pool.errors).toEqual([coded("INVALID")]);
  });

  test("that nobody looks at is reported once, and a late await still rejects", async () => {
    const pool = testPool();
    const ignored = pool.asyncPerform(throwing("ignored"));
    pool.perform(throwing("no handle"));
    await pool.asyncPerform(throwing("seen")).outcome();
    await settle();
    await expect(ignored.await()).rejects.toBe("ignored");
    expect(pool.errors).toEqual(["ignored", "no handle"]);
  });

  test("of a subscriber, a listener or onError changes no outcome and is told once", async () => {
    const stderr = printed();
    const onError = vi.fn().mockRejectedValue(boom);
    const pool = testPool({ onError });
    pool.on("finished", throwing("listener"));
    const job = pool.asyncPerform(() => 1);
    job.subscribe(async ({ type }) => type === "finished" && Promise.reject("subscriber"));
    expect(await job).toBe(1);
    await settle();
    expect(onError.mock.calls.map(([error]) => error)).toEqual(["listener", "subscriber"]);
    expect(stderr).toHaveBeenCalledTimes(2);
  });
});

describe("a cancelled job", () => {
  test("that had not started settles at once, never runs, and uses no slot or rate", async () => {
    const pool = testPool({ size: 1, rate: { limit: 1, per: "1h" } });
    const handler = vi.fn();
    const jobs = pool.asyncPerformMany([1, 2], handler);
    for (const job of jobs) job.cancel();
    jobs.push(pool.asyncPerform(handler, { signal: AbortSignal.abort() }));
    expect(jobs.map((job) => job.state)).toEqual(Array(3).fill("cancelled"));
    expect(await pool.asyncPerform(() => "next")).toBe("next");
    expect(handler).not.toHaveBeenCalled();
  });

  test("that ignores its signal keeps slot and key until it is abandoned", async () => {
    const advance = fakeTime();
    const pool = testPool({ size: 2 });
    const late = gate();
    const deaf = pool.asyncPerform(() => late.opened, { key: "k" });
    occupy(pool);
    const next = [{ key: "k" }, {}].map((options) => pool.asyncPerform(() => {}, options));
    await settle();
    deaf.cancel();
    await expect(deaf.await()).rejects.toEqual(coded("CANCELLED"));
    await advance(4999);
    expect(next.map((job) => job.state)).toEqual(["waiting", "waiting"]);
    await advance(1);
    late.fail(boom);
    await settle();
    expect(pool.stats()).toMatchObject({ abandoned: 1, cancelled: 1, finished: 2, failed: 0 });
    expect(pool.errors).toEqual([coded("ABANDONED"), boom]);
  });
});
