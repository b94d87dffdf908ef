import { AsyncLocalStorage } from "node:async_hooks";
import { createReadStream } from "node:fs";
import { join } from "node:path";
import { PassThrough, Readable } from "node:stream";
import fc from "fast-check";
import { createPool, pipeline, StageError } from "jobwarden";
import { expect, test, vi } from "vitest";
import { gate, range, tempFolder, untilAborted } from "../support/index.js";
import { collect, counter, echo, throwOn, turns } from "./lines.js";

test.each([
  ["an array", () => [1, 2, 3]],
  ["a Set", () => new Set([1, 2, 3])],
  ["an async iterable", () => Readable.from([1, 2, 3])[Symbol.asyncIterator]()],
  ["a Node stream", () => Readable.from([1, 2, 3])],
  ["a web stream", () => ReadableStream.from([1, 2, 3])],
])("a run reads %s", async (_, source) => {
  const line = pipeline().stage("double", async (n) => n * 2);
  expect(await collect(line.run(source()))).toEqual([2, 4, 6]);
});

test("a pipeline without stages passes items on, and an empty source ends", async () => {
  expect(await collect(pipeline().run([undefined, null]))).toEqual([undefined, null]);
  expect(await collect(pipeline().stage("a", echo).batch(2, 10).run([]))).toEqual([]);
});

test("any chain of steps gives what the array methods give, however small its buffers", async () => {
  const step = fc.record({
    kind: fc.constantFrom("stage", "filter", "split", "batch"),
    size: fc.integer({ min: 1, max: 7 }),
    concurrency: fc.integer({ min: 1, max: 4 }),
    buffer: fc.integer({ min: 0, max: 2 }),
  });
  const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
  const check = async (steps, count, ordered) => {
    let line = pipeline();
    let expected = range(count);
    for (const [index, { kind, size, ...options }] of steps.entries()) {
      const work = {
        stage: (n) => n + size,
        filter: (n) => n % size !== 1,
        split: (n) => range(n % size).map((part) => n + part),
      }[kind];
      if (kind !== "batch") {
        line = line[kind](`${index}`, (n) => turns(n % 3, work(n)), options);
        expected = expected[{ stage: "map", filter: "filter", split: "flatMap" }[kind]](work);
      } else if (ordered) {
        line = line.batch(size, Number.POSITIVE_INFINITY).stage(`${index}`, sum, options);
        const starts = range(Math.ceil(expected.length / size)).map((batch) => batch * size);
        expected = starts.map((start) => sum(expected.slice(start, start + size)));
      } else line = line.batch(size, Number.POSITIVE_INFINITY).split(`${index}`, echo, options);
    }
    const outputs = await collect(line.run(range(count), { ordered }));
    expect(ordered ? outputs : outputs.sort()).toEqual(ordered ? expected : expected.sort());
  };
  const chains = fc.asyncProperty(
    fc.array(step, { maxLength: 4 }),
    fc.nat(40),
    fc.boolean(),
    check,
  );
  await fc.assert(chains, { seed: 3, numRuns: 80 });
});

test("an unordered run lets items overtake a slow one", async () => {
  const slow = gate();
  const line = pipeline().stage("a", (n) => (n === 0 ? slow.opened : n), { concurrency: 2 });
  const outputs = [];
  for await (const n of line.run(range(100), { ordered: false })) {
    if (outputs.push(n) === 99) slow.open(0);
  }
  expect(outputs).toEqual([...range(100).slice(1), 0]);
});

test("a slow last stage holds back the source", async () => {
  const source = counter();
  const run = pipeline()
    .stage("a", echo, { buffer: 2 })
    .stage("b", (_, { signal }) => untilAborted(signal), { buffer: 3 })
    .run(source);
  const pending = run.next();
  await expect.poll(() => source.read).toBe(3 + 4);
  await turns(5);
  expect(source.read).toBe(3 + 4);
  await run.return();
  expect(await pending).toEqual({ done: true, value: undefined });
});

test("an endless split behind a slow item neither fills memory nor blocks that item", async () => {
  const slow = gate();
  const parts = counter();
  const run = pipeline()
    .split("parts", (n) => (n === 0 ? slow.opened : parts), { concurrency: 2 })
    .stage("pass", echo, { buffer: 0 })
    .run([0, 1]);
  const first = run.next();
  await turns(5);
  slow.open(["first"]);
  expect((await first).value).toBe("first");
  await turns(5);
  expect(parts.read).toBeLessThanOrEqual(2);
  await run.return();
  expect(parts.isClosed).toBe(true);
});

test("an unordered split reads as many sources at once as its concurrency", async () => {
  const quiet = new PassThrough();
  const line = pipeline().split("parts", echo, { concurrency: 2 });
  const run = line.run([quiet, ["heard"]], { ordered: false });
  expect((await run.next()).value).toBe("heard");
  await run.return();
  expect(quiet.destroyed).toBe(true);
});

test("a split fails for a stream that broke before its turn, and for a result that is no source", async () => {
  const missing = join(tempFolder(), "missing");
  const first = gate();
  const broken = () => createReadStream(missing).on("close", () => first.open(["a"]));
  const sources = [() => first.opened, broken, () => "text", () => ["b"]];
  const line = pipeline().split("parts", (index) => sources[index](), { concurrency: 4 });
  const codes = [];
  const onError = ({ cause }) => codes.push(cause.code);
  expect(await collect(line.run(range(4), { onError }))).toEqual(["a", "b"]);
  expect(codes.sort()).toEqual(["ENOENT", "INVALID"]);
});

test("leaving the loop aborts the handlers, waits for them and closes the source", async () => {
  const source = counter();
  let running = 0;
  const work = async (n, { signal }) => {
    running++;
    if (n > 0) await untilAborted(signal).catch(() => turns(2));
    running--;
  };
  const line = pipeline().stage("work", work, { concurrency: 3 });
  for await (const _ of line.run(source)) break;
  expect({ running, isClosed: source.isClosed }).toEqual({ running: 0, isClosed: true });
  expect(line.stats().stages[0]).toMatchObject({ waiting: 0, running: 0, blocked: 0 });
});

test("a run that is closed before it starts reads nothing and destroys its stream", async () => {
  const source = new PassThrough();
  await pipeline().stage("a", echo).run(source)[Symbol.asyncDispose]();
  expect(source.destroyed).toBe(true);
});

test("calls of next that overlap are answered in order", async () => {
  const run = pipeline().stage("a", echo).run([1, 2]);
  const steps = await Promise.all([run.next(), run.next(), run.next()]);
  expect(steps.map(({ value }) => value)).toEqual([1, 2, undefined]);
});

test("a failed item stops the run with the stage, the item and the cause", async () => {
  const source = counter();
  const line = pipeline().stage("a", echo).stage("check", throwOn(3));
  const error = await collect(line.run(source)).catch(echo);
  expect(error).toBeInstanceOf(StageError);
  expect(error).toMatchObject({ code: "STAGE_FAILED", stage: "check", item: 3 });
  expect(error.cause.message).toBe("no 3");
  expect(source.isClosed).toBe(true);
  expect(await collect(line.run([1]))).toEqual([1]);
});

test("with onError the run goes on, and ends only after the handler has", async () => {
  const failed = [];
  const onError = async ({ item }) => failed.push(await turns(3, item));
  const line = pipeline().stage("check", throwOn(2));
  expect(await collect(line.run(range(3), { onError }))).toEqual([0, 1]);
  expect(failed).toEqual([2]);
});

test("what onError throws stops the run", async () => {
  const onError = () => Promise.reject(new Error("enough"));
  const run = pipeline().stage("check", throwOn(2)).run(counter(), { onError });
  await expect(collect(run)).rejects.toThrow("enough");
});

function* breaksAfter(count) {
  yield* range(count);
  throw new Error("source broke");
}

test("when the source throws, the items that it gave come out first", async () => {
  const outputs = [];
  const run = pipeline().batch(2, "1h").run(breaksAfter(3));
  await expect(collect(run, outputs)).rejects.toThrow("source broke");
  expect(outputs).toEqual([[0, 1], [2]]);
});

test("a failure that the loop does not get is reported once", async () => {
  const onError = vi.fn();
  const line = pipeline({ onError }).stage("check", (n) => turns(n, n).then(throwOn(1)));
  await expect(collect(line.run(breaksAfter(2)))).rejects.toThrow("no 1");
  for await (const _ of line.run(range(2))) {
    await expect.poll(() => line.stats().stages[0].failed).toBe(2);
    break;
  }
  const reported = onError.mock.calls.map(([error]) => error.message);
  expect(reported).toEqual(["source broke", 'Stage "check" failed: no 1']);
});

test.each([3, 1000])("a signal ends a loop over %i items at once", async (count) => {
  const controller = new AbortController();
  const run = pipeline().stage("a", echo).run(range(count), { signal: controller.signal });
  await run.next();
  await turns(2);
  controller.abort("bored");
  await expect(run.next()).rejects.toMatchObject({ code: "CANCELLED", cause: "bored" });
  expect((await run.next()).done).toBe(true);
});

test("a stalled loop holds up neither another run nor a push, and all share the concurrency", async () => {
  let running = 0;
  let max = 0;
  const work = async (n) => {
    max = Math.max(max, ++running);
    await turns(1);
    running--;
    return n;
  };
  const line = pipeline().stage("work", work, { concurrency: 2 });
  for await (const _ of line.run(counter())) {
    const [outputs, pushed] = await Promise.all([collect(line.run(range(100))), line.push("x")]);
    expect(outputs).toEqual(range(100));
    expect(pushed).toBe("x");
    break;
  }
  expect(max).toBe(2);
});

test("handlers, keys and parts see the async context of their own run or push", async () => {
  const storage = new AsyncLocalStorage();
  const keys = [];
  const key = (item) => void keys.push({ item, context: storage.getStore() });
  const line = pipeline()
    .split("parts", function* () {
      yield storage.getStore();
    })
    .stage("read", (item) => `${item}=${storage.getStore()}`, { key });
  const outputs = await Promise.all([
    collect(storage.run("a", () => line.run([0, 0]))),
    storage.run("b", () => line.push(0)),
    line.push(0),
  ]);
  expect(outputs).toEqual([["a=a", "a=a"], ["b=b"], ["undefined=undefined"]]);
  expect(keys).toHaveLength(4);
  for (const { item, context } of keys) expect(context).toBe(item);
});

test("a job that runs a pipeline lends it its slot, and takes the run along when cancelled", async () => {
  const pool = createPool({ size: 1 });
  const line = pipeline().stage("back", (n) => pool.asyncPerform(() => n));
  expect(await pool.asyncPerform(() => collect(line.run(range(3))))).toEqual(range(3));
  const source = counter();
  const job = pool.asyncPerform(() => collect(line.run(source)));
  await expect.poll(() => source.read).toBeGreaterThan(0);
  job.cancel();
  await expect.poll(() => source.isClosed).toBe(true);
});

test.each([
  ["no stage", () => pipeline()],
  ["a filter that keeps nothing", () => pipeline().filter("none", () => false)],
])("timers keep running beside an endless source and %s", async (_, build) => {
  const run = build().run(counter(), { signal: AbortSignal.timeout(20) });
  await expect(collect(run)).rejects.toMatchObject({ code: "CANCELLED" });
});
