import { AsyncLocalStorage } from "node:async_hooks";
import { Readable } from "node:stream";
import { spawn } from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import { coded, never, occupy, settle, testPool, throwing } from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";

const boom = new Error("boom");
const echo = (item) => item;
const patient = (_, { signal }) => untilAborted(signal);

/** An endless source that tells how far it was read and whether it was closed. */
function endless() {
  const source = {
    read: 0,
    isClosed: false,
    *[Symbol.iterator]() {
      try {
        while (true) yield source.read++;
      } finally {
        source.isClosed = true;
      }
    },
  };
  return source;
}

async function* slowly(items, end = () => {}) {
  for (const item of items) yield settle().then(() => item);
  await end();
}

describe("map", () => {
  test.each([
    ["an array", echo],
    ["a set", (items) => new Set(items)],
    ["an async generator", slowly],
    ["a Node stream", (items) => Readable.from(items)],
    ["a web stream", (items) => ReadableStream.from(items)],
  ])("gives the results for %s in order", async (_, sourceOf) => {
    const pool = testPool({ size: 3 });
    const double = (item) => (item % 2 ? item * 2 : settle().then(() => item * 2));
    expect(await pool.map(sourceOf(range(6)), double)).toEqual([0, 2, 4, 6, 8, 10]);
    expect(await pool.map(sourceOf([]), double)).toEqual([]);
  });

  test("starts no more after a failure, aborts the rest, and rejects after they end", async () => {
    const pool = testPool({ size: 4 });
    const [source, cleanUp, started, onRejected] = [endless(), gate(), [], vi.fn()];
    const handler = async (item, { signal }) => {
      started.push(item);
      if (item === 3) throw boom;
      await untilAborted(signal).catch(() => cleanUp.opened);
      throw new Error("later");
    };
    const mapping = pool.map(source, handler).catch(onRejected);
    await settle();
    expect(started).toEqual(range(4));
    expect(source.isClosed).toBe(true);
    expect(onRejected).not.toHaveBeenCalled();
    cleanUp.open();
    await mapping;
    await settle();
    expect(onRejected.mock.calls).toEqual([[boom]]);
    expect(pool.errors.map(({ message }) => message)).toEqual(["later", "later", "later"]);
  });

  test.each([
    ["an async source", () => [slowly([1], throwing(boom))]],
    ["a web stream", () => [ReadableStream.from(slowly([1], throwing(boom)))]],
    ["an iterator", () => [{ [Symbol.iterator]: () => ({ next: throwing(boom) }) }]],
    ["the key function", () => [[1], { key: throwing(boom) }]],
  ])("rejects with what %s throws, and reports nothing else", async (_, make) => {
    const pool = testPool();
    const [source, options] = make();
    await expect(pool.map(source, patient, options)).rejects.toBe(boom);
    expect(pool.stats().running).toBe(0);
    expect(pool.errors).toEqual([]);
  });

  test("rejects bad arguments", async () => {
    const pool = testPool();
    for (const args of [["text", echo], [[1]], [[1], echo, { ordered: true }]]) {
      await expect(pool.map(...args)).rejects.toEqual(coded("INVALID"));
    }
  });

  test("is cancelled by its signal, even in the middle of a read", async () => {
    const controller = new AbortController();
    const source = new Readable({ read() {} });
    const mapping = testPool().map(source, echo, { signal: controller.signal });
    controller.abort(boom);
    await expect(mapping).rejects.toMatchObject({ code: "CANCELLED", cause: boom });
    expect(source.destroyed).toBe(true);
  });

  test("is cancelled when its caller crashes", async () => {
    const [pool, source] = [testPool(), endless()];
    const actor = spawn(() => pool.map(source, patient).catch(() => {}));
    await settle();
    actor.kill();
    await pool.idle();
    expect(source.isClosed).toBe(true);
    expect(pool.stats().cancelled).toBe(source.read);
  });

  test("reads a delayed source no further than any other", async () => {
    const pool = testPool();
    const mapping = pool.map(range(100), echo, { delay: 5 });
    expect(pool.stats().waiting).toBe(1);
    expect(await mapping).toEqual(range(100));
  });

  test("keeps maxWaiting when the room is taken during a read", async () => {
    const pool = testPool({ size: 1, maxWaiting: 1 });
    const release = occupy(pool);
    const mapping = pool.map(slowly([1]), echo);
    pool.perform(() => {});
    for (const _ of range(2)) await settle();
    expect(pool.stats().waiting).toBe(1);
    release();
    expect(await mapping).toEqual([1]);
  });

  test("reads its source in the submitter's async context", async () => {
    const storage = new AsyncLocalStorage();
    function* stores() {
      for (const _ of range(3)) yield storage.getStore();
    }
    const pool = testPool({ size: 1 });
    pool.perform(settle);
    expect(await storage.run("x", () => pool.map(stores(), echo))).toEqual(["x", "x", "x"]);
  });

  test("counts progress, with a total once the source has ended", async () => {
    const onProgress = vi.fn();
    await testPool({ size: 1 }).map(new Set(range(4)), echo, { onProgress });
    const [first, , , last] = onProgress.mock.calls.flat();
    expect(first).toMatchObject({ total: undefined, finished: 1 });
    expect(last).toMatchObject({ total: 4, finished: 4 });
  });

  test("of an array outlives a stop; of an endless or silent source it is STOPPED", async () => {
    const pool = testPool({ size: 2 });
    const sources = [range(20), endless(), slowly([], never)];
    const results = sources.map((source) => pool.map(source, echo).catch((error) => error.code));
    await pool.stop();
    expect(await Promise.all(results)).toEqual([range(20), "STOPPED", "STOPPED"]);
  });

  test("rejects with a job's own error, though the pool began to stop before it", async () => {
    const pool = testPool({ size: 1 });
    const handler = (item) => (item === 1 ? Promise.reject(boom) : item);
    const mapping = pool.map(endless(), handler);
    pool.stop();
    await expect(mapping).rejects.toBe(boom);
  });
});

describe("stream", () => {
  test("reads nothing until asked, and then only a little ahead", async () => {
    const source = endless();
    const stream = testPool({ size: 2 }).stream(source, echo);
    await settle();
    expect(source.read).toBe(0);
    await stream.next();
    await settle();
    expect(source.read).toBe(5);
    await stream.return();
  });

  test.each([
    [true, [0, 1, 2]],
    [false, [1, 2, 0]],
  ])("with ordered: %s yields %j", async (ordered, expected) => {
    const firstIsSlow = (item) => (item === 0 ? settle().then(() => item) : item);
    const values = [];
    for await (const value of testPool().stream(range(3), firstIsSlow, { ordered }))
      values.push(value);
    expect(values).toEqual(expected);
  });

  test("cancels the rest and closes the source before a loop is left", async () => {
    const [pool, source] = [testPool({ size: 3 }), endless()];
    const handler = (item, ctx) => (item === 0 ? item : patient(item, ctx));
    for await (const _ of pool.stream(source, handler)) break;
    expect(pool.workers().filter(({ job }) => job)).toEqual([]);
    expect(source.isClosed).toBe(true);
    expect(pool.stats().waiting).toBe(0);
    expect(pool.errors).toEqual([]);
  });

  test("yields what came before a failure, then throws it", async () => {
    const handler = (item) => (item === 1 ? Promise.reject(boom) : item);
    const stream = testPool({ size: 1 }).stream(range(5), handler);
    expect((await stream.next()).value).toBe(0);
    await expect(stream.next()).rejects.toBe(boom);
  });

  test("reports a failure that the loop left too early to see", async () => {
    const pool = testPool();
    for await (const _ of pool.stream([0, 1], (item) => item && Promise.reject(boom))) {
      await settle();
      break;
    }
    expect(pool.errors).toEqual([boom]);
  });
});
