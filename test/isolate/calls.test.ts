import { FatalError, isolate, transfer } from "jobwarden";
import { describe, expect, test } from "vitest";
import { Attempt, AttemptContext } from "../../src/job/index.js";
import { range } from "../support/index.js";
import { MODES, setUp, tempFile, workUrl } from "./support.js";

/** The context of a job whose owner answers requests, as a stored job's does. */
function bridged(bridge) {
  return new AttemptContext(
    new Attempt({}, 1, undefined),
    { id: "7", bridge, stored: { task: "t", queue: "q" } },
    1,
  );
}

describe.each(MODES)("in a %s", (mode) => {
  test("an export is a handler for a pool and can be called directly", async () => {
    const { work, pool } = setUp({ mode, size: 2 });
    const echo = work.task("echo");
    const value = { at: new Date(5), big: 2n, map: new Map([[1, new Set([NaN])]]) };
    expect(await pool.map(range(100), echo)).toEqual(range(100));
    expect(await echo(value)).toEqual(value);
    const plain = [undefined, null, true, false, -0, NaN, 0.1, "", "é\ud800", "x".repeat(9999)];
    expect(await Promise.all(plain.map(echo))).toEqual(plain);
    expect(await work.task("where")()).not.toBe(`${process.pid}/0`);
  });

  test("a handler without input is given the context alone", async () => {
    const { work, pool } = setUp({ mode });
    const job = pool.asyncPerform(work.task("noInput"));
    expect(await job).toEqual({ id: job.id, attempt: 1 });
    expect(await work.task("noInput")()).toEqual({ id: expect.any(String), attempt: 1 });
  });

  test("notes, progress and the attempt cross, and arrive before the result", async () => {
    const job = setUp({ mode }).submit("report", { page: 3 }, { attempts: 2, backoff: 0 });
    expect(await job).toBe(2);
    expect(job.notes).toEqual({ page: 3 });
    expect(job.progress).toBe(40);
  });

  test("what a handler throws keeps its name, message, stack, code, cause and fields", async () => {
    const fail = setUp({ mode }).work.task("fail");
    const error = await fail("subclass").catch((thrown) => thrown);
    expect(error).toBeInstanceOf(TypeError);
    expect(error).toMatchObject({
      name: "PaymentError",
      message: "no funds",
      code: "DECLINED",
      stack: expect.stringContaining("work.js"),
      cause: new RangeError("limit"),
      details: { at: new Date(0), amount: 5n },
    });
    const aggregate = await fail("aggregate").catch((thrown) => thrown);
    expect(aggregate).toBeInstanceOf(AggregateError);
    expect(aggregate.errors).toEqual([new Error("one"), "two"]);
    await expect(fail("string")).rejects.toBe("just words");
    await expect(fail("nothing")).rejects.toBeUndefined();
  });

  test("a FatalError, or a subclass of it, still stops the retries", async () => {
    const { submit } = setUp({ mode });
    for (const kind of ["fatal", "subfatal"]) {
      const { error } = await submit("fail", kind, { attempts: 3, backoff: 0 }).outcome();
      expect(error).toBeInstanceOf(FatalError);
      expect(error.message).toBe("attempt 1");
    }
  });

  test("a function as input, result or note fails only that job, saying why", async () => {
    const { work, pool, spawned } = setUp({ mode });
    await pool.map(range(200), work.task("echo"));
    const jobs = pool.asyncPerformMany([1, () => {}, 3], work.task("echo"));
    jobs.push(pool.asyncPerform(work.task("giveFunction")));
    jobs.push(pool.asyncPerform(work.task("noteFunction")));
    const outcomes = await Promise.all(jobs.map((job) => job.outcome()));
    expect(outcomes.map(({ value, error }) => value ?? `${error.code} ${error.message}`)).toEqual([
      1,
      expect.stringMatching(/^INVALID The input of "echo" .*could not be cloned/),
      3,
      expect.stringMatching(/^INVALID The result of "giveFunction" .*could not be cloned/),
      expect.stringMatching(/^INVALID A note .*could not be cloned/s),
    ]);
    expect(spawned).toHaveLength(1);
  });

  test("a name that is no exported function is refused with the nearest one", async () => {
    const { work } = setUp({ mode });
    await expect(work.task("ecko")(1)).rejects.toThrow('no function "ecko". Did you mean "echo"?');
    await expect(work.task("notAFunction")()).rejects.toMatchObject({ code: "NOT_FOUND" });
    await expect(work.task("toString")()).rejects.toMatchObject({ code: "NOT_FOUND" });
  });

  test("a handler can use a pool of its own and sees the added environment", async () => {
    const { work } = setUp({ mode, env: { FLAVOUR: "plum" } });
    expect(await work.task("nested")([1, 2, 3])).toEqual([2, 4, 6]);
    expect(await work.task("env")("FLAVOUR")).toBe("plum");
    expect(await work.task("env")("PATH")).toBe(process.env.PATH);
  });

  test("the bridge carries requests to the job's owner, and its answers and errors back", async () => {
    const { work, pool } = setUp({ mode, init: "setUp", data: { log: tempFile() } });
    const ctx = bridged(async (method, args) => {
      if (method === "refuse") throw new FatalError("no");
      return method === "function" ? () => {} : { method, args };
    });
    const ask = work.task("ask");
    expect(await ask(["step", 1, 2n], ctx)).toEqual({ method: "step", args: [1, 2n] });
    await expect(ask(["refuse"], ctx)).rejects.toBeInstanceOf(FatalError);
    await expect(ask(["function"], ctx)).rejects.toThrow("The result of function cannot be sent");
    expect(await work.task("app")(ctx)).toEqual({ pool: "ready" });
    expect(await pool.asyncPerform(work.task("hasBridge"))).toBe(false);
  });

  test("marked buffers move between threads and are copied between processes", async () => {
    const { work } = setUp({ mode });
    const bytes = new Uint8Array([1, 2, 3]);
    const reversed = await work.task("reverse")(transfer(bytes, [bytes.buffer]));
    expect([...reversed]).toEqual([3, 2, 1]);
    expect(await work.task("keepAndSend")()).toHaveLength(8);
    const lengthsLeft = { input: bytes.length, result: await work.task("sentLength")() };
    expect(lengthsLeft).toEqual(
      mode === "thread" ? { input: 0, result: 0 } : { input: 3, result: 8 },
    );
  });
});

test("an input that has been transferred is refused a second time, not sent empty", async () => {
  const echo = setUp({}).work.task("echo");
  for (const wrap of [(buffer) => new Uint8Array(buffer), (buffer) => ({ buffer })]) {
    const buffer = new ArrayBuffer(4);
    const input = transfer(wrap(buffer), [buffer]);
    await echo(input);
    await expect(echo(input)).rejects.toMatchObject({ code: "INVALID" });
  }
});

test("bad arguments are refused at the call", async () => {
  expect(() => isolate("./work.js")).toThrow("import.meta.url");
  expect(() => isolate(workUrl, { mode: "fork" })).toThrow('one of "thread", "process"');
  expect(() => isolate(workUrl, { size: 0 })).toThrow("size must be a whole number from 1");
  expect(() => isolate(workUrl, { maxjobs: 1 })).toThrow('Did you mean "maxJobs"?');
  expect(() => isolate(workUrl, { data: () => {} })).toThrow("data cannot be sent");
  expect(() => transfer({}, [new Uint8Array(1)])).toThrow("its buffer");
  const { work } = setUp({});
  expect(() => work.task("")).toThrow("task: name");
  await expect(work.task("echo")(1, { signal: true })).rejects.toThrow("an AbortSignal");
});
