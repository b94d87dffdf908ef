import { writeFileSync } from "node:fs";
import { isolate } from "jobwarden";
import { describe, expect, onTestFinished, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { tempFile } from "../isolate/support.js";
import { coded, never, throwing } from "../support/in-process.js";
import { range } from "../support/index.js";
import { openQueue, statesOf, untilInfo } from "../support/queue.js";
import { stores } from "../support/stores.js";
import { breakable } from "./breakable.js";
import { holding } from "./holding.js";

describe.each(stores)("commands on $name", ({ open }) => {
  test("reach all workers or those listed, in order, with their arguments", async () => {
    const queue = await openQueue(open(), { idle() {} });
    const heard = [[], []];
    const [first] = await Promise.all(
      heard.map((log) => queue.work({ commands: { say: (...args) => log.push(args) } })),
    );
    expect(await queue.broadcast("say", [new Date(1), "all"])).toBe(2);
    expect(await queue.broadcast("say", ["one"], [first.id, "gone"])).toBe(1);
    expect(await queue.broadcast("say", ["none"], [])).toBe(0);
    await queue.broadcast("say");
    const all = [new Date(1), "all"];
    await expect
      .poll(() => heard)
      .toEqual([
        [all, ["one"], []],
        [all, []],
      ]);
  });
});

describe("a command", () => {
  test("jobs 0 pauses a worker, spare slots too, and jobs and spare resize it", async () => {
    const held = holding();
    const queue = await openQueue(memoryStore(), { hold: held.run });
    await queue.work({ spare: 1 });
    await queue.broadcast("jobs", [0]);
    await expect.poll(() => queue.workers()).toMatchObject([{ concurrency: 0 }]);
    await queue.enqueueMany("hold", range(5), { priority: 1 });
    await queue.broadcast("spare", [2]);
    await expect.poll(() => queue.workers()).toMatchObject([{ spare: 2, jobs: [] }]);
    await queue.broadcast("jobs", [1]);
    await held.hasStarted([0, 1, 2]);
  });

  test("stop ends that job's attempt, and each later one, while the retries apply", async () => {
    const attempts = [];
    const deaf = (input, { attempt }) => attempts.push(`${input} ${attempt}`) && never();
    const queue = await openQueue(memoryStore(), { deaf: { run: deaf, attempts: 2, backoff: 0 } });
    const [job, other] = await queue.enqueueMany("deaf", ["job", "other"]);
    await queue.work({ abandonAfter: "1h" });
    await expect.poll(() => attempts).toEqual(["job 1", "other 1"]);
    await queue.broadcast("stop", [job.id]);
    await expect.poll(() => attempts).toContain("job 2");
    await queue.broadcast("stop", [job.id]);
    await expect(job.await({ timeout: "10s" })).rejects.toEqual(coded("EXITED"));
    expect(await statesOf([other])).toEqual(["running"]);
    await queue.close({ grace: 0 });
    expect(queue.errors.splice(0)).toMatchObject([{ code: "STOPPED", abandoned: 3 }]);
  });

  test("stop reaches a job that is being done by hand", async () => {
    const queue = await openQueue(memoryStore(), { byHand: {} });
    const job = await queue.enqueue("byHand");
    const taken = await (await queue.register()).dequeue();
    await queue.broadcast("stop", [job.id]);
    await expect(job.await({ timeout: "10s" })).rejects.toEqual(coded("EXITED"));
    expect(taken.signal.aborted).toBe(true);
    expect(await taken.finish()).toBe(false);
  });

  test("that is unknown, throws or cannot be obeyed is reported, and the next is obeyed", async () => {
    const held = holding();
    const queue = await openQueue(memoryStore(), { hold: held.run });
    const worker = await queue.work({ commands: { reload: throwing(new Error("no config")) } });
    const job = await queue.enqueue("hold", 0);
    await held.hasStarted([0]);
    await queue.broadcast("relod");
    await queue.broadcast("reload");
    await queue.broadcast("kill", ["INT", job.id]);
    await queue.broadcast("jobs", [9]);
    await expect.poll(() => worker.stats().concurrency).toBe(9);
    expect(queue.errors.splice(0).map(({ message }) => message)).toEqual([
      expect.stringMatching(/no command "relod".*reload/),
      "no config",
      expect.stringMatching(/no process of its own/),
    ]);
  });

  test("is obeyed once although replies are lost", async () => {
    const link = breakable(memoryStore());
    const queue = await openQueue(link.store, { idle() {} });
    const heard = [];
    await queue.work({ commands: { say: (n) => heard.push(n) }, commandInterval: 5, onError() {} });
    for (const n of range(3)) {
      await Promise.all([link.loseReply("inbox"), queue.broadcast("say", [n])]);
      await expect.poll(() => heard).toContain(n);
    }
    expect(heard).toEqual(range(3));
  });
});

describe("a task in a child process", () => {
  async function setUp(options = {}) {
    const url = new URL("fixtures/isolated.js", import.meta.url);
    const work = isolate(url, { mode: "process", size: 1, killAfter: 10, ...options });
    const names = ["echo", "exit", "listen", "spin"];
    onTestFinished(() => work.stop({ grace: 0 }));
    return openQueue(
      memoryStore(),
      Object.fromEntries(names.map((name) => [name, work.task(name)])),
    );
  }

  test("gets the signals of kill, is really ended by stop, and fails alone when it exits", async () => {
    const queue = await setUp();
    const events = [];
    for (const type of ["spawn", "reap"]) queue.on(type, (event) => events.push(event));
    const { id } = await queue.work({ concurrency: 1 });
    const [heard, killed] = await queue.enqueueMany("listen", range(2));
    await untilInfo(heard, { progress: 1 });
    await queue.broadcast("kill", ["USR1", heard.id]);
    expect(await heard.await()).toBe("SIGUSR1");
    await untilInfo(killed, { progress: 1 });
    await queue.broadcast("kill", ["SIGKILL", killed.id]);
    await expect(killed.await()).rejects.toMatchObject({ code: "EXITED", signal: "SIGKILL" });

    await (await queue.enqueue("echo")).await();
    const spinning = await queue.enqueue("spin");
    await untilInfo(spinning, { state: "running" });
    await queue.broadcast("stop", [spinning.id]);
    await expect(spinning.await()).rejects.toEqual(coded("EXITED"));
    await expect((await queue.enqueue("exit")).await()).rejects.toMatchObject({ exitCode: 3 });
    expect(events.slice(0, 2)).toMatchObject([
      { type: "spawn", worker: id, pid: expect.any(Number) },
      { type: "reap", worker: id, pid: events[0].pid, signal: "SIGKILL" },
    ]);
  });

  test("whose module fails to load has no job claimed until it loads", async () => {
    const file = tempFile();
    const queue = await setUp({ mode: "thread", env: { NEEDS_FILE: file }, onError() {} });
    const jobs = await queue.enqueueMany("echo", range(3));
    await expect(queue.drain()).rejects.toThrow("cannot load");
    const errors = [];
    await queue.work({ onError: (error) => errors.push(error.message) });
    await expect.poll(() => errors).toContain("cannot load");
    for (const job of jobs) expect((await job.info()).started).toBeUndefined();
    expect((await queue.health()).problems).toEqual([expect.stringMatching(/"echo".*cannot load/)]);
    writeFileSync(file, "");
    expect(await Promise.all(jobs.map((job) => job.await()))).toEqual(range(3));
    expect((await queue.health()).ok).toBe(true);
  });
});
