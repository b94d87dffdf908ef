import { AsyncLocalStorage } from "node:async_hooks";
import { Readable } from "node:stream";
import { pipeline } from "jobwarden";
import { describe, expect, onTestFinished, test } from "vitest";
import { coded, never, settle, testPool } from "../support/in-process.js";
import { gate, range, untilAborted } from "../support/index.js";

const boom = new Error("boom");
const echo = (item) => item;
const patient = (_, { signal }) => untilAborted(signal);

async function collect(results, into = []) {
  for await (const result of results) into.push(result);
  return into;
}

/** Each gives a service with two slots, what it reports, and a call that sends a source through it. */
const LOOPS = {
  stream(handler, options = {}) {
    const service = testPool({ size: 2 });
    const send = (source, more?) => service.stream(source, handler, { ...options, ...more });
    return { service, errors: service.errors, send };
  },
  run(handler, options = {}) {
    const errors = [];
    const service = pipeline({ onError: (error) => errors.push(error) }).stage("only", handler, {
      concurrency: 2,
      ...options,
    });
    onTestFinished(() => service.kill());
    return { service, errors, send: (source, more?) => service.run(source, more) };
  },
};

const gathering = (make) => (handler, options?) => {
  const { send, ...rest } = make(handler, options);
  return { ...rest, all: (source, more?) => collect(send(source, more)) };
};

const READERS = {
  map(handler, options = {}) {
    const service = testPool({ size: 2 });
    const all = (source, more?) => service.map(source, handler, { ...options, ...more });
    return { service, errors: service.errors, all };
  },
  stream: gathering(LOOPS.stream),
  run: gathering(LOOPS.run),
};

describe.each(Object.entries(READERS))("%s", (_, make) => {
  test.each([
    ["an array", () => range(50), (array) => array.splice(0)],
    ["a set", () => new Set(range(50)), (set) => set.clear()],
    ["a typed array", () => Uint8Array.from(range(50)), (bytes) => bytes.fill(0)],
  ])("takes %s as it was at the call, and finishes it during a stop", async (_, create, clear) => {
    const { service, all } = make(echo);
    const source = create();
    const results = all(source);
    clear(source);
    await service.stop();
    expect(await results).toEqual(range(50));
  });

  test.each([
    ["a busy key", patient, { key: () => "one" }],
    ["a backoff", () => Promise.reject(boom), { attempts: 2, backoff: "1h" }],
  ])("reads a bounded way past items that wait for %s", async (_, handler, options) => {
    const controller = new AbortController();
    let read = 0;
    function* endless() {
      while (true) yield read++;
    }
    const results = make(handler, options).all(endless(), { signal: controller.signal });
    for (let last = -1; last !== read; await settle()) last = read;
    expect(read).toBeLessThanOrEqual(1004);
    controller.abort();
    await expect(results).rejects.toEqual(coded("CANCELLED"));
  });

  test("keeps one item's enterWith from the next, and the source's from all", async () => {
    const storage = new AsyncLocalStorage();
    function* source() {
      storage.enterWith("source");
      yield* range(4);
    }
    const { all } = make(async (item) => [storage.getStore(), storage.enterWith(item)][0]);
    expect(await storage.run("caller", () => all(source()))).toEqual(Array(4).fill("caller"));
  });

  test("reports what a source throws after it was closed during a read", async () => {
    const [controller, read] = [new AbortController(), gate()];
    async function* source() {
      yield await read.opened;
    }
    const { all, errors } = make(echo);
    const results = all(source(), { signal: controller.signal });
    await settle();
    controller.abort();
    await expect(results).rejects.toEqual(coded("CANCELLED"));
    read.fail(boom);
    await settle();
    expect(errors).toEqual([boom]);
  });

  test("refuses an iterator that gives no result", async () => {
    const source = { [Symbol.iterator]: () => ({ next() {} }) };
    await expect(make(echo).all(source)).rejects.toEqual(coded("INVALID"));
  });
});

describe.each(Object.entries(LOOPS))("the loop over %s", (_, make) => {
  test("cancels the work when it is left during a pending next", async () => {
    const signals = [];
    const loop = make((item, ctx) => signals.push(ctx.signal) && patient(item, ctx)).send([1, 2]);
    const pending = loop.next();
    await settle();
    expect(await loop.return()).toEqual({ done: true, value: undefined });
    expect(await pending).toEqual({ done: true, value: undefined });
    expect(signals.map(({ aborted }) => aborted)).toEqual([true, true]);
  });

  test("closes a source that it never began to read", async () => {
    const source = new Readable({ read() {} });
    await make(echo).send(source).return();
    expect(source.destroyed).toBe(true);
  });

  test("gets the error of a stream that failed before the first next", async () => {
    const source = new Readable({ read() {} });
    const loop = make(echo).send(source);
    source.destroy(boom);
    await settle();
    await expect(loop.next()).rejects.toBe(boom);
  });

  test("gets the items that a source gave before its error", async () => {
    function* source() {
      yield* range(2);
      throw boom;
    }
    const results = [];
    const loop = make((item) => settle().then(() => item)).send(source());
    await expect(collect(loop, results)).rejects.toBe(boom);
    expect(results).toEqual([0, 1]);
  });

  test("gets no more results once its signal has aborted", async () => {
    const controller = new AbortController();
    const loop = make(echo).send(range(3), { signal: controller.signal });
    await loop.next();
    await settle();
    controller.abort();
    await expect(loop.next()).rejects.toEqual(coded("CANCELLED"));
  });

  test("can await the stop of its own service, and still gets the whole array", async () => {
    const { service, send } = make(echo);
    const results = [];
    for await (const result of send(range(100)))
      if (results.push(result) === 1) await service.stop();
    expect(results).toEqual(range(100));
  });
});

test("map lets an array's other keys past a long run of one", async () => {
  const [pool, started] = [testPool({ size: 2 }), gate()];
  const items = [...Array(3000).fill("busy"), "other"];
  const handler = (item) => (item === "other" ? started.open(item) : never());
  pool.map(items, handler, { key: echo }).catch(() => {});
  expect(await started.opened).toBe("other");
});

describe("in a stage, pushed items of a busy key", () => {
  const keyed = (line, options = {}) =>
    line.stage("keyed", (key, ctx) => (key === "busy" ? patient(key, ctx) : key), {
      concurrency: 4,
      key: echo,
      ...options,
    });

  function start(line, count) {
    onTestFinished(() => line.kill());
    for (const _ of range(count)) line.push("busy");
    return line;
  }

  const base = (options = {}) => pipeline({ onError() {}, ...options });

  test.each([
    ["first", () => start(keyed(base()), 3000)],
    ["later", () => start(keyed(base().stage("pass", echo)), 500)],
  ])("do not hold up another key in the %s stage", async (_, make) => {
    expect(await make().push("other")).toBe("other");
  });

  test("still count toward maxWaiting and room", async () => {
    const line = start(keyed(base({ maxWaiting: 10 })), 30);
    await settle();
    expect(() => line.push("busy")).toThrow(coded("FULL"));
    await expect(line.room({ timeout: 10 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
  });

  test("stay within the buffer that a later stage was given", async () => {
    const line = start(keyed(base().stage("pass", echo), { buffer: 2 }), 100);
    await settle();
    expect(line.stats().stages[1]).toMatchObject({ running: 1, waiting: 5 });
  });
});

describe("clear", () => {
  const calls = {
    map: (pool, ...args) => pool.map(...args),
    mapSettled: (pool, ...args) => pool.mapSettled(...args),
    stream: (pool, ...args) => collect(pool.stream(...args)),
  };
  const sources = { "an array": () => range(200), "an iterator": () => range(200).values() };
  const cases = Object.keys(calls).flatMap((call) =>
    Object.keys(sources).map((source) => [call, source]),
  );

  test.each(cases)("ends a %s of %s, whichever item is running", async (call, source) => {
    for (const last of range(20)) {
      const pool = testPool({ size: 8 });
      const started = [];
      const handler = (item) => {
        started.push(item);
        if (item === last) pool.clear();
      };
      await expect(calls[call](pool, sources[source](), handler)).rejects.toEqual(
        coded("CANCELLED"),
      );
      expect(started).toEqual(range(last + 1));
    }
  });

  test.each(Object.keys(calls))("lets a %s finish whose items are all running", async (call) => {
    const pool = testPool({ size: 8 });
    const finish = gate();
    const results = calls[call](pool, range(8), () => finish.opened);
    await settle();
    expect(pool.clear()).toBe(0);
    finish.open();
    expect(await results).toHaveLength(8);
  });

  test("lets a map go on that is waiting for an async source", async () => {
    const pool = testPool();
    const more = gate();
    async function* source() {
      yield 1;
      yield await more.opened;
    }
    const results = pool.map(source(), (item) => item);
    await settle();
    expect(pool.clear()).toBe(0);
    more.open(2);
    expect(await results).toEqual([1, 2]);
  });
});
