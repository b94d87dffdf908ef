import { cpSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { runInNewContext } from "node:vm";
import { Effect as Effect3, Either as Either3 } from "effect3";
import { FatalError, JobwardenError, spawn } from "jobwarden";
import { describe, expect, test } from "vitest";
import { coded, testPool } from "../support/in-process.js";
import { root, runScript, tempFolder } from "../support/index.js";
import { openQueue } from "../support/queue.js";

async function output(program) {
  const { code, stdout, stderr } = await runScript(program);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return stdout.trim();
}

test("with Bluebird as the global Promise, limits hold and sources are read", async () => {
  const program = `
    globalThis.Promise = (await import("bluebird")).default;
    const { createPool, pipeline } = await import("jobwarden");
    const pool = createPool({ size: 2 });
    let [running, maxRunning] = [0, 0];
    async function* source() { yield* [1, 2, 3, 4] }
    const work = async (item) => { maxRunning = Math.max(maxRunning, ++running); await Promise.delay(5); running--; return item };
    const results = await pool.map(source(), work);
    for await (const item of pipeline().stage("a", (item) => Promise.resolve(item)).run(source())) results.push(item);
    console.log(JSON.stringify({ maxRunning, results }));`;
  expect(JSON.parse(await output(program))).toEqual({
    maxRunning: 2,
    results: [1, 2, 3, 4, 1, 2, 3, 4],
  });
});

describe("a value from another realm", () => {
  test("is awaited if it is a promise", async () => {
    const job = testPool().asyncPerform(() => runInNewContext("Promise.reject(new Error('far'))"));
    expect(await job.outcome()).toMatchObject({ status: "failed", error: { message: "far" } });
  });

  test("is taken as a date", async () => {
    const past = runInNewContext("new Date(0)");
    const pool = testPool();
    expect(await pool.asyncPerform(() => "ran", { at: past })).toBe("ran");
    const late = pool.asyncPerform(() => {}, { expire: past });
    await expect(late.await()).rejects.toEqual(coded("EXPIRED"));
  });

  test("is taken as a task, and its error keeps its class when it is stored", async () => {
    const task = runInNewContext("({ attempts: 1, run() { throw new TypeError('far') } })");
    const queue = await openQueue("memory:", { task, elsewhere: runInNewContext("({})") });
    const job = await queue.enqueue("task");
    const failed = job.await().catch((error) => error);
    await queue.drain();
    expect(await failed).toBeInstanceOf(TypeError);
  });
});

describe("with a second copy of the package", () => {
  function withCopy(program) {
    const copy = tempFolder();
    for (const path of ["dist", "package.json"])
      cpSync(join(root, path), join(copy, path), { recursive: true });
    symlinkSync(join(root, "node_modules"), join(copy, "node_modules"), "junction");
    return output(`import * as one from "jobwarden";
      import * as two from "${pathToFileURL(join(copy, "dist/index.js"))}";
      const turn = () => new Promise(setImmediate);
      ${program}`);
  }

  test("its errors are recognised, and FatalError stops retries", async () => {
    const program = `
      const job = one.asyncPerform(({ attempt }) => { throw new two.FatalError(attempt) }, { attempts: 3, backoff: 0 });
      const { error } = await job.outcome();
      console.log(JSON.stringify({
        message: error.message,
        isFatalError: error instanceof one.FatalError,
        isJobwardenError: error instanceof one.JobwardenError,
        isStageError: error instanceof one.StageError,
      }));`;
    expect(JSON.parse(await withCopy(program))).toEqual({
      message: "1",
      isFatalError: true,
      isJobwardenError: true,
      isStageError: false,
    });
  });

  test("its jobs borrow slots, are awaited together and are cancelled with their caller", async () => {
    const program = `
      const pool = one.createPool({ size: 1 });
      console.log(await pool.asyncPerform(() => two.asyncPerform(() => pool.asyncPerform(() => "lent"))));
      console.log(await one.awaitMany([one.asyncPerform(() => 1), two.asyncPerform(() => 2)]));
      let child;
      await pool.asyncPerform(() => { child = two.asyncPerform(() => {}, { delay: "1h" }); throw 1 }).outcome();
      console.log(child.state);`;
    expect(await withCopy(program)).toBe("lent\n[ 1, 2 ]\ncancelled");
  });

  test("its services are supervised, and its actors linked and monitored", async () => {
    const program = `
      const app = await one.supervise([{ id: "pool", start: () => two.createPool() }], { onError() {} });
      const first = app.child("pool");
      first.kill();
      while (!app.child("pool")?.isAlive) await turn();
      const job = app.child("pool").asyncPerform(turn);
      await app.stop();
      console.log("first is alive:", first.isAlive);
      console.log("job:", job.state);
      const far = two.spawn((self) => self.receive());
      const linked = one.spawn((self) => self.link(far) ?? self.receive());
      const watcher = one.spawn(async (self) => { self.monitor(far); console.log("down is from far:", (await self.receive()).from === far) });
      await turn();
      far.kill();
      const [linkedExit, watcherExit] = await Promise.all([linked.exited, watcher.exited]);
      console.log("linked:", linkedExit);
      console.log("watcher:", watcherExit);`;
    expect((await withCopy(program)).split("\n")).toEqual([
      "first is alive: false",
      "job: finished",
      "down is from far: true",
      "linked: killed",
      "watcher: normal",
    ]);
  });
});

test("a subclass of an error class is distinguished from its siblings", () => {
  class Declined extends FatalError {}
  expect(new Declined()).toBeInstanceOf(JobwardenError);
  expect(new FatalError()).not.toBeInstanceOf(Declined);
});

describe("an Effect of version 3", () => {
  const effect = () => Effect3.sync(() => "ran");
  const refusal = { code: "FATAL", message: expect.stringContaining("Effect.runPromise") };

  test.each([
    ["a handler", effect],
    ["an async handler", async () => effect()],
  ])("from %s fails its job at once, with the remedy", async (_, handler) => {
    const pool = testPool();
    await expect(pool.asyncPerform(handler, { attempts: 3 }).await()).rejects.toMatchObject(
      refusal,
    );
    expect(pool.stats().retried).toBe(0);
  });

  test("crashes an actor, and fails a step", async () => {
    expect(await spawn(effect).exited).toMatchObject(refusal);
    const queue = await openQueue("memory:", { task: (_, { step }) => step("one", effect) });
    const failed = (await queue.enqueue("task")).outcome();
    await queue.drain();
    expect(await failed).toMatchObject({ error: refusal });
  });

  test("runs when it is wrapped, and its plain values pass", async () => {
    const handlers = [
      () => Effect3.runPromise(effect()),
      () => Either3.right(1),
      () => Effect3.runPromiseExit(effect()),
    ];
    const results = await testPool().map(handlers, (handler) => handler());
    expect(results).toMatchObject(["ran", { _tag: "Right" }, { _tag: "Success" }]);
  });
});
