import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Deferred from "effect/Deferred";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as Stream from "effect/Stream";
import { createJob, createPool, FatalError, pipeline, supervise } from "jobwarden";
import { acquire, awaitJob, handler, layer, perform, push, through } from "jobwarden/effect";
import { expect, onTestFinished, test, vi } from "vitest";
import { gate, range, untilAborted } from "../support/index.js";

const Greeting = Context.Service("Greeting");
const run = Effect.runPromise;
const errorOf = (effect) => run(Effect.flip(effect));
const causeOf = async (effect) => (await Effect.runPromiseExit(effect)).cause;
const interrupt = (fiber) => run(Fiber.interrupt(fiber));

/** Work that never ends by itself, and whose finalizer takes a while. */
function endless() {
  const started = gate();
  const work = { started: started.opened, finalized: 0 };
  const finalizer = Effect.andThen(
    Effect.sleep(5),
    Effect.sync(() => work.finalized++),
  );
  work.effect = Effect.gen(function* () {
    yield* Effect.addFinalizer(() => finalizer);
    started.open();
    yield* Effect.never;
  });
  return work;
}

test.each([
  ["pool", () => createPool()],
  ["supervisor", () => supervise([])],
  ["pipeline", () => pipeline().batch(2, 1)],
])("a %s lives as long as its scope or its layer", async (_, start) => {
  const Key = Context.Service("Key");
  const inspect = Effect.map((service) => ({ wasAlive: service.isAlive, service }));
  const scoped = await run(Effect.scoped(inspect(acquire(start))));
  const layered = await run(Effect.provide(inspect(Key), layer(Key, start)));
  for (const { wasAlive, service } of [scoped, layered]) {
    expect(wasAlive).toBe(true);
    expect(service.isAlive).toBe(false);
  }
});

test("closing the scope cancels what outlasts the grace, and a bad grace starts nothing", async () => {
  const submit = (pool) => [pool.asyncPerform((ctx) => untilAborted(ctx.signal))];
  const [job] = await run(Effect.scoped(Effect.map(acquire(createPool, { grace: 5 }), submit)));
  expect(job.state).toBe("cancelled");
  const start = vi.fn(createPool);
  await expect(run(Effect.scoped(acquire(start, { grace: "soon" })))).rejects.toThrow("grace");
  expect(start).not.toHaveBeenCalled();
});

test("a job sees its context and its caller's services, and each run is a new job", async () => {
  const job = perform(createPool(), (ctx) =>
    Effect.map(Greeting, (text) => ({ text, id: ctx.id })),
  );
  const [first, second] = await run(Effect.provideService(Effect.all([job, job]), Greeting, "hi"));
  expect(first.text).toBe("hi");
  expect(second.text).toBe("hi");
  expect(first.id).not.toBe(second.id);
});

test("a job's failure stays a failure, and its defect a defect", async () => {
  const pool = createPool();
  const fails = ({ attempt }) => Effect.fail({ _tag: "Busy", attempt });
  const last = await errorOf(perform(pool, fails, { attempts: 3, backoff: 0 }));
  expect(last).toEqual({ _tag: "Busy", attempt: 3 });
  const defect = await causeOf(perform(pool, Effect.die(new FatalError("bug"))));
  expect(Cause.hasFails(defect)).toBe(false);
  expect(Cause.squash(defect).message).toBe("bug");
});

test("a refusal and a timeout are failures, and the timeout waits for finalizers", async () => {
  const pool = createPool();
  const work = endless();
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const ended = errorOf(perform(pool, work.effect, { timeout: "1m" }));
  const seen = ended.then(({ code }) => ({ code, finalized: work.finalized }));
  await work.started;
  await vi.advanceTimersByTimeAsync(61_000);
  expect(await seen).toEqual({ code: "JOB_TIMEOUT", finalized: 1 });
  await pool.stop();
  expect((await errorOf(perform(pool, Effect.void))).code).toBe("STOPPED");
});

test("interrupting the caller cancels a waiting job, and a running one after its finalizers", async () => {
  const pool = createPool({ size: 1 });
  const work = endless();
  const [running, waiting] = range(2).map(() => Effect.runFork(perform(pool, work.effect)));
  await work.started;
  await interrupt(waiting);
  await interrupt(running);
  expect(work.finalized).toBe(1);
  expect(pool.stats()).toMatchObject({ cancelled: 2, running: 0, waiting: 0 });
});

test("a job lends its slot to its children, whoever resumed its fiber", async () => {
  const pool = createPool({ size: 1 });
  const go = Deferred.makeUnsafe();
  const started = gate();
  const parent = Effect.gen(function* () {
    started.open();
    yield* Deferred.await(go);
    const children = range(3).map((n) => perform(pool, Effect.succeed(n)));
    return yield* Effect.all(children, { concurrency: "unbounded" });
  });
  const result = run(perform(pool, parent));
  await started.opened;
  await run(Deferred.succeed(go, undefined));
  expect(await result).toEqual(range(3));
});

test("awaitJob gives a job's value or error, and its interruption leaves the job running", async () => {
  const [good, bad] = [createJob(), createJob()];
  await interrupt(Effect.runFork(awaitJob(good)));
  good.finish(1);
  bad.fail("broken");
  expect(await run(awaitJob(good))).toBe(1);
  expect(await errorOf(awaitJob(bad))).toBe("broken");
});

test("a stage keeps the services of the fiber that made its handler", async () => {
  const greet = (name) =>
    name ? Effect.map(Greeting, (text) => text + name) : Effect.fail("who?");
  const made = await run(Effect.provideService(handler(greet), Greeting, "hi "));
  const line = pipeline().stage("greet", made);
  expect(await run(push(line, "you"))).toBe("hi you");
  expect(await errorOf(push(line, ""))).toMatchObject({ stage: "greet", cause: "who?" });
});

test("interrupting a push drops its item", async () => {
  const work = endless();
  const line = pipeline().stage("work", () => work.effect);
  const fiber = Effect.runFork(push(line, 0));
  await work.started;
  await interrupt(fiber);
  await line.stop();
  expect(work.finalized).toBe(1);
});

test("a Stream goes through a pipeline in order, with its services", async () => {
  const line = pipeline()
    .stage("shout", async (text) => text.toUpperCase(), { concurrency: 2 })
    .batch(2, "1h");
  const source = Stream.mapEffect(Stream.range(1, 3), (n) => Effect.map(Greeting, (s) => s + n));
  const outputs = Stream.runCollect(through(line)(source));
  const batches = await run(Effect.provideService(outputs, Greeting, "a"));
  expect(batches).toEqual([["A1", "A2"], ["A3"]]);
});

test("a Stream keeps its source's failure or defect, and fails with a stage's error", async () => {
  const line = pipeline().stage("check", () => Effect.fail("bad"));
  const drain = (source) => Stream.runDrain(through(line)(source));
  expect(await errorOf(drain(Stream.fail("source")))).toBe("source");
  const defect = await causeOf(drain(Stream.die("bug")));
  expect(Cause.hasFails(defect)).toBe(false);
  expect(Cause.squash(defect)).toBe("bug");
  expect(await errorOf(drain(Stream.make(1)))).toMatchObject({ stage: "check", cause: "bad" });
  await line.stop();
  expect((await errorOf(drain(Stream.make(1)))).code).toBe("STOPPED");
});

test("interrupting a Stream waits for the finalizers of its stages and of its source", async () => {
  const [work, feed] = [endless(), endless()];
  const line = pipeline().stage("work", () => work.effect);
  const source = Stream.concat(Stream.make(1), Stream.fromEffect(Effect.scoped(feed.effect)));
  const fiber = Effect.runFork(Stream.runDrain(through(line)(source)));
  await Promise.all([work.started, feed.started]);
  await interrupt(fiber);
  expect(work.finalized).toBe(1);
  expect(feed.finalized).toBe(1);
});
