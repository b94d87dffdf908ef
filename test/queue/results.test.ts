import { isolate } from "jobwarden";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { MAX_ANSWER_BYTES } from "../../src/store/index.js";
import { memoryStore } from "../../src/store/memory/index.js";
import { gate, range } from "../support/index.js";
import { openQueue, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";

const handlers = await import("./fixtures/results.js");

const RETRIED = { attempts: 3, backoff: 0 };

function handlerIn(place, name) {
  if (place === "the worker") return handlers[name];
  const url = new URL("fixtures/results.js", import.meta.url);
  const work = isolate(url, { mode: place.slice(2), size: 1 });
  onTestFinished(() => work.stop({ grace: 0 }));
  return work.task(name);
}

async function ranToEnd(run, options = {}) {
  const queue = await openQueue(memoryStore(), { task: { run, ...RETRIED } }, options);
  const job = await queue.enqueue("task");
  await queue.drain();
  return job.info();
}

describe.each(["the worker", "a thread", "a process"])("a handler in %s", (place) => {
  test("that returns a class instance finishes with what can be stored of it", async () => {
    expect((await ranToEnd(handlerIn(place, "instance"))).result).toEqual({
      rows: [{ id: 1 }],
      parsers: [null],
      connection: { port: 5432 },
    });
    expect((await ranToEnd(handlerIn(place, "cyclic"))).result).toEqual([
      { rows: [{ id: 1 }], connection: { port: 5432 } },
    ]);
  });

  test.each(["plainWithFunction", "stepWithFunction"])(
    "is not retried when its result is refused: %s",
    async (name) => {
      const { state, error, errors } = await ranToEnd(handlerIn(place, name));
      expect(state).toBe("failed");
      expect(error.code).toBe("INVALID");
      expect(errors).toHaveLength(1);
      expect(error.message).toContain("The work has run");
    },
  );

  test("keeps a step that ends after the one beside it has thrown", async () => {
    expect(await ranToEnd(handlerIn(place, "besideFailure"))).toMatchObject({
      result: 1,
      retries: 1,
    });
  });
});

test("a step that returns a response keeps its status", async () => {
  const post = (_, { step }) => step("post", () => new Response("body", { status: 201 }));
  expect((await ranToEnd(post)).result).toMatchObject({ ok: true, status: 201 });
});

test.each([
  ["a promise in a plain object", () => ({ rows: Promise.resolve([]) })],
  ["a generator", async function* () {}],
  ["a blob", () => new Blob(["text"])],
])("%s is refused, since its content would be lost", async (_, run) => {
  expect(await ranToEnd(run)).toMatchObject({ error: { code: "INVALID" }, retries: 0 });
});

test("an input is not stored in part", async () => {
  const queue = await openQueue(memoryStore(), { task() {} });
  await expect(queue.enqueue("task", handlers.instance())).rejects.toThrow("it has a function");
});

test("a step that is too large is not run again, even if the handler throws something else", async () => {
  const work = vi.fn(() => "x".repeat(2000));
  const run = (_, { step }) =>
    step("export", work).catch((cause) => Promise.reject(new Error("No export", { cause })));
  const { error } = await ranToEnd(run, { maxSize: 1000 });
  expect(error.cause).toMatchObject({ code: "TOO_LARGE", message: /The work has run/ });
  expect(work).toHaveBeenCalledOnce();
});

describe.each(stores)("a step that is running on $name", ({ open }) => {
  async function withSlowStep(beside, options) {
    const [began, finish] = [gate(), gate()];
    const charge = vi.fn(() => {
      began.open();
      return finish.opened;
    });
    const run = (_, ctx) =>
      Promise.all([ctx.step("charge", charge), began.opened.then(() => isFirst && beside(ctx))]);
    let isFirst = true;
    const queue = await openQueue(open(), { task: { run, ...RETRIED, ...options } });
    await queue.work({ commandInterval: 10 });
    const job = await queue.enqueue("task");
    await began.opened;
    const end = () => {
      isFirst = false;
      finish.open("receipt");
    };
    return { job, charge, end };
  }

  const untilAbort = (aborted) => (ctx) => ctx.signal.addEventListener("abort", aborted.open);

  test.each([
    ["throws", () => Promise.reject(new Error("down")), {}],
    ["snoozes", (ctx) => ctx.snooze(0), {}],
    ["times out", () => {}, { timeout: 300 }],
  ])("is stored if the attempt %s", async (_, ending, options) => {
    const aborted = gate();
    const beside = (ctx) => {
      if (ctx.signal.aborted) aborted.open();
      untilAbort(aborted)(ctx);
      return ending(ctx);
    };
    const { job, charge, end } = await withSlowStep(beside, options);
    await aborted.opened;
    expect((await job.info()).state).toBe("running");
    end();
    expect((await job.await())[0]).toBe("receipt");
    expect(charge).toHaveBeenCalledOnce();
  });

  test("is stored if the job is cancelled, so that a retry by hand skips it", async () => {
    const aborted = gate();
    const { job, charge, end } = await withSlowStep(untilAbort(aborted));
    await job.cancel();
    await aborted.opened;
    end();
    await untilInfo(job, { steps: { charge: "receipt" } });
    await job.retry();
    expect((await job.await())[0]).toBe("receipt");
    expect(charge).toHaveBeenCalledOnce();
  });
});

test("a step that never ends holds up its failed attempt only for abandonAfter", async () => {
  const run = (_, { step }) =>
    Promise.all([step("hang", () => gate().opened), step("mail", () => Promise.reject("down"))]);
  const queue = await openQueue(memoryStore(), { run });
  const job = await queue.enqueue("run");
  await queue.drain({ abandonAfter: 20 });
  expect(await job.outcome()).toEqual({ status: "failed", error: "down" });
  expect(queue.errors.splice(0)).toMatchObject([{ code: "ABANDONED" }]);
});

test("a large error is shortened, and keeps its status, code and cause", async () => {
  const data = range(200).map((n) => `${n}`.padEnd(1000, "x"));
  const headers = Object.fromEntries(range(500).map((n) => [`x-${n}`, "y".repeat(100)]));
  const cause = Object.assign(new Error("socket hang up"), { code: "ECONNRESET" });
  const thrown = Object.assign(new Error("Bad gateway", { cause }), {
    ...headers,
    code: "ERR_BAD_RESPONSE",
    response: { body: Buffer.alloc(100_000), data, headers, status: 502 },
  });
  const { error, errors } = await ranToEnd(() => Promise.reject(thrown));
  for (const kept of [error, errors[0].error]) {
    expect(kept).toMatchObject({
      message: "Bad gateway",
      code: "ERR_BAD_RESPONSE",
      response: { status: 502 },
      cause: { message: "socket hang up", code: "ECONNRESET" },
    });
    expect(kept.stack).toContain("results.test.ts");
    expect(kept.response.data.at(-1)).toMatch(/^… \(\d+ more\)$/);
  }
  expect(JSON.stringify(errors[0].error).length).toBeLessThan(8192);
});

test("the queue asks for no answer that is much larger than the limit", async () => {
  const store = memoryStore();
  let largest = 0;
  const measured = { ...store };
  for (const method of ["exchange", "read", "outcomes"]) {
    measured[method] = async (...args) => {
      const answer = await store[method](...args);
      largest = Math.max(largest, JSON.stringify(answer).length);
      return answer;
    };
  }
  const size = 1_000_000;
  const queue = await openQueue(measured, {
    echo: (text) => text,
    total: async (_, { parents }) => (await parents()).filter((job) => job.result).length,
  });
  const inputs = range(20).map((n) => `${n}`.padEnd(size, "x"));
  const batch = await queue.enqueueBatch("echo", inputs, { onEnd: { task: "total" } });
  await queue.drain({ concurrency: 20 });
  const heard = [];
  for (const job of batch.jobs) job.subscribe((event) => heard.push(event.type));
  // Compared by index, so that a failure does not print the huge strings.
  const firstWrongIndex = (await batch.await()).findIndex((result, n) => result !== inputs[n]);
  expect(firstWrongIndex).toBe(-1);
  expect(await batch.onEnd.await()).toBe(20);
  expect((await queue.jobs({ tasks: ["echo"] })).jobs).toHaveLength(20);
  await expect.poll(() => heard).toEqual(Array(20).fill("finished"));
  expect(largest).toBeLessThan(MAX_ANSWER_BYTES + 3 * size);
});

test("a page of large jobs ends early, and the next goes on from there", async () => {
  const queue = await openQueue(memoryStore());
  const input = "x".repeat(15_000_000);
  for (const _ of range(10)) await queue.enqueue("task", input);
  const page = await queue.jobs();
  const rest = await queue.jobs({ before: page.next });
  expect(page.jobs).toHaveLength(9);
  expect(page.total).toBe(10);
  expect(rest.jobs).toHaveLength(1);
  expect(rest.next).toBeUndefined();
});
