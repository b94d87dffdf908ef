import { AsyncLocalStorage } from "node:async_hooks";
import * as Effect from "effect/Effect";
import { createPool, pipeline } from "jobwarden";
import { expect, test } from "vitest";
import { coded, settle, testPool, throwing } from "../support/in-process.js";
import { gate, untilAborted } from "../support/index.js";

test("a replaced context shows the handler's later notes, unless it has notes of its own", async () => {
  const run = (ctx) => {
    ctx.note({ seen: true });
    return ctx.notes;
  };
  const copy = (_, ctx, next) => next({ ...ctx });
  const replace = (_, ctx, next) => next({ ...ctx, notes: { own: true } });
  expect(await testPool({ middleware: [copy, copy] }).asyncPerform(run)).toEqual({ seen: true });
  expect(await testPool({ middleware: [replace, copy] }).asyncPerform(run)).toEqual({ own: true });
});

test("middleware wraps each attempt, the first outermost, and can replace the context", async () => {
  const log = [];
  const layer = (name) => async (input, ctx, next) => {
    log.push(`${name} ${input} ${ctx.attempt}/${ctx.attempts}`);
    try {
      return await next({ ...ctx, [name]: true });
    } finally {
      log.push(`end ${name}`);
    }
  };
  const pool = testPool({ middleware: [layer("outer"), layer("inner")] });
  const run = (_, { attempt, outer, inner, index }) =>
    attempt > 1 ? [outer, inner, index] : Promise.reject(new Error("once"));
  expect(await pool.map(["x"], run, { attempts: 2, backoff: 0 })).toEqual([[true, true, 0]]);
  expect(log).toEqual(
    [1, 2].flatMap((n) => [`outer x ${n}/2`, `inner x ${n}/2`, "end inner", "end outer"]),
  );
});

test("it gives a logging context to a handler without an input, and to an Effect", async () => {
  const storage = new AsyncLocalStorage();
  const pool = testPool({ middleware: [(input, ctx, next) => storage.run([input, ctx.id], next)] });
  const job = pool.asyncPerform(({ id }) => Effect.sync(() => [id, storage.getStore()]));
  expect(await job).toEqual([job.id, [undefined, job.id]]);
});

test("what it returns or throws is the attempt's outcome", async () => {
  const pool = testPool({
    middleware: [(input, _, next) => (input === "cached" ? "hit" : next().catch(() => "fallback"))],
  });
  expect(await pool.map(["cached", "other"], throwing(new Error("no")))).toEqual([
    "hit",
    "fallback",
  ]);
});

test("next rejects after an abort, so that a transaction around the handler does not commit", async () => {
  const [started, finish] = [gate(), gate()];
  const log = [];
  const transaction = (_, _ctx, next) =>
    next().then(
      () => log.push("commit"),
      (error) => log.push(`rollback ${error.code}`),
    );
  const job = testPool({ middleware: [transaction] }).asyncPerform(() => {
    started.open();
    return finish.opened;
  });
  await started.opened;
  job.cancel();
  finish.open();
  await settle();
  expect(log).toEqual(["rollback CANCELLED"]);
});

test("a handler keeps its slot even if the middleware does not wait for it", async () => {
  const finish = gate();
  const pool = testPool({ size: 1, middleware: [(_, _ctx, next) => void next()] });
  const jobs = pool.asyncPerformMany([1, 2], (n) => finish.opened.then(() => n));
  await settle();
  expect(jobs.map(({ state }) => state)).toEqual(["running", "waiting"]);
  finish.open();
  expect(await Promise.all(jobs)).toEqual([1, 2]);
});

test("a middleware that throws beside its handler aborts that handler", async () => {
  const error = new Error("too slow");
  let signal;
  const pool = testPool({
    middleware: [(_, _ctx, next) => Promise.race([next(), Promise.reject(error)])],
  });
  const job = pool.asyncPerform((ctx) => {
    signal = ctx.signal;
    return untilAborted(signal);
  });
  await expect(job).rejects.toBe(error);
  expect(signal.reason).toBe(error);
});

test("a job under middleware still lends its slot to the jobs that it awaits", async () => {
  const pool = testPool({ size: 1, middleware: [(_, _ctx, next) => next()] });
  expect(await pool.asyncPerform(() => pool.map([1, 2], (n) => n * 2))).toEqual([2, 4]);
});

test("a context that is not a copy of the attempt's is refused", async () => {
  const pool = testPool({ middleware: [(_, _ctx, next) => next({ db: 1 })] });
  await expect(pool.asyncPerform(() => 1)).rejects.toThrow(/a copy such as/);
  expect(() => createPool({ middleware: [1] })).toThrow(coded("INVALID"));
});

test("a pipeline's middleware wraps every stage, and is told which", async () => {
  const seen = [];
  const record = (input, { stage }, next) => seen.push([stage, input]) && next();
  await using line = pipeline({ middleware: [record] })
    .stage("double", (n) => n * 2)
    .filter("large", (n) => n > 1);
  expect(await line.push(4)).toBe(8);
  expect(seen).toEqual([
    ["double", 4],
    ["large", 8],
  ]);
});

test("a handler reads its notes, and a failed event has the input", async () => {
  const pool = testPool();
  const inputs = [];
  pool.on("failed", ({ input }) => inputs.push(input));
  const seen = [];
  function run(_, ctx) {
    ctx.note({ [`try ${ctx.attempt}`]: true });
    seen.push(Object.keys(ctx.notes));
    throw new Error("no");
  }
  await pool.mapSettled(["item"], run, { attempts: 2, backoff: 0 });
  expect(seen).toEqual([["try 1"], ["try 1", "try 2"]]);
  expect(inputs).toEqual(["item"]);
});
