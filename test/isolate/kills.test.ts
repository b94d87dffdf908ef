import { writeFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { range } from "../support/index.js";
import { isRunning, linesOf, MODES, setUp, tempFile, underWay } from "./support.js";

const outcomesOf = (jobs) => Promise.all(jobs.map((job) => job.outcome()));

describe.each(MODES)("in a %s", (mode) => {
  test("process.exit(0) fails that job with the code, and every other runs exactly once", async () => {
    const { work, pool, errors } = setUp({ mode, size: 2 });
    const log = tempFile();
    const inputs = range(600).map((id) => ({ id, log, act: id % 200 === 150 && "exit" }));
    const outcomes = await outcomesOf(pool.asyncPerformMany(inputs, work.task("step")));
    expect(outcomes).toMatchObject(
      inputs.map(({ id, act }) =>
        act ? { error: { code: "EXITED", exitCode: 0 } } : { value: id },
      ),
    );
    expect(
      linesOf(log)
        .map(Number)
        .sort((a, b) => a - b),
    ).toEqual(range(600));
    expect(errors).toEqual([]);
  });

  test("an endless loop is rejected at its timeout, and its runner is really ended", async () => {
    const { work, submit, reaped } = setUp({ mode, killAfter: 20 });
    const before = await work.task("where")();
    const job = submit("step", { act: "spin" }, { timeout: 300 });
    await expect(job).rejects.toMatchObject({ code: "JOB_TIMEOUT" });
    expect(reaped).toEqual([]);
    expect(await work.task("where")()).not.toBe(before);
    expect(reaped).toHaveLength(1);
  });

  test("the results before a killed job are delivered while it runs, and those behind it run once", async () => {
    const { work, pool } = setUp({ mode, killAfter: 0 });
    const log = tempFile();
    const inputs = range(400).map((id) => ({ id, log, act: id === 300 && "spin" }));
    const jobs = pool.asyncPerformMany(inputs, work.task("step"));
    expect(await Promise.all(jobs.slice(0, 300))).toEqual(range(300));
    await underWay(jobs[300]);
    jobs[300].cancel();
    expect(await Promise.all(jobs.slice(301))).toEqual(range(400).slice(301));
    expect(linesOf(log).map(Number)).toEqual(range(400));
  });

  test("a cancelled handler is aborted first, and keeps its runner if it returns", async () => {
    const { work, submit, spawned } = setUp({ mode, killAfter: "1h" });
    const log = tempFile();
    const job = submit("polite", log);
    await underWay(job);
    job.cancel();
    await work.task("echo")(1);
    expect(linesOf(log)).toEqual(["CANCELLED"]);
    expect(spawned).toHaveLength(1);
  });

  test("a job keeps its key until its cancelled handler is dead", async () => {
    const { submit, reaped } = setUp({ mode, size: 2, killAfter: 300 });
    const job = submit("step", { act: "spin" }, { key: "a" });
    const next = submit("echo", 1, { key: "a" });
    await underWay(job);
    job.cancel();
    await next;
    expect(reaped).toHaveLength(1);
  });

  test("a call that is cancelled before it starts never runs and kills nothing", async () => {
    const { submit, reaped } = setUp({ mode, killAfter: 0 });
    const [log, until] = [tempFile(), tempFile()];
    const jobs = range(4).map((id) => submit("step", { id, log, until }));
    await underWay(jobs[0]);
    jobs[1].cancel();
    jobs[2].cancel();
    writeFileSync(until, "");
    expect([await jobs[0], await jobs[3]]).toEqual([0, 3]);
    expect(linesOf(log)).toEqual(["0", "3"]);
    expect(reaped).toEqual([]);
  });

  test("a direct call is rejected by its signal at once, and then killed", async () => {
    const { work, reaped } = setUp({ mode, killAfter: 50 });
    const controller = new AbortController();
    const ctx = { signal: controller.signal, progress: () => controller.abort("enough") };
    await expect(work.task("step")({ act: "spin" }, ctx)).rejects.toBe("enough");
    expect(reaped).toEqual([]);
    await expect(work.task("echo")(1, ctx)).rejects.toBe("enough");
    await expect.poll(() => reaped).toHaveLength(1);
  });

  test("no call waits behind a long one while another runner is free", async () => {
    const { work, pool } = setUp({ mode, size: 2 });
    const [log, until] = [tempFile(), tempFile()];
    const inputs = range(900).map((id) => ({ id, log, until: id === 500 && until }));
    const jobs = pool.asyncPerformMany(inputs, work.task("step"));
    await Promise.all(jobs.toSpliced(500, 1));
    expect(jobs[500].state).toBe("running");
    writeFileSync(until, "");
    await jobs[500];
    expect(
      linesOf(log)
        .map(Number)
        .sort((a, b) => a - b),
    ).toEqual(range(900));
  });

  test("an uncaught error fails the running job, as its cause", async () => {
    const { work } = setUp({ mode });
    await expect(work.task("throwLater")()).rejects.toMatchObject({
      code: "EXITED",
      cause: { message: "stray" },
    });
    expect(await work.task("echo")(1)).toBe(1);
  });

  test("running out of memory under a 64 MB limit fails only that job", async () => {
    const { submit } = setUp({ mode, maxMemoryMb: 64 });
    expect(
      await outcomesOf([submit("echo", 1), submit("hog", 2), submit("echo", 3)]),
    ).toMatchObject([
      { value: 1 },
      { error: { code: "EXITED", message: expect.stringContaining("memory limit") } },
      { value: 3 },
    ]);
  });

  test.each(["kill", "exit"])(
    "a runner's %s() fails its job alone, and is seen by monitors",
    async (end) => {
      const { work, submit, errors } = setUp({ mode, killAfter: 20 });
      const jobs = [submit("step", { act: "spin" }), submit("echo", 2)];
      await underWay(jobs[0]);
      const [runner] = work.runners();
      runner[end]();
      expect(await outcomesOf(jobs)).toMatchObject([{ error: { code: "EXITED" } }, { value: 2 }]);
      expect(await runner.exited).toBe("killed");
      expect(errors).toEqual([]);
    },
  );
});

describe("a child process", () => {
  const mode = "process";

  test("that is sent SIGKILL while busy fails its job with the signal, and the size is restored", async () => {
    const { work, submit } = setUp({ mode, size: 2 });
    const until = tempFile();
    const jobs = range(3).map((id) => submit("step", { id, until }));
    await Promise.all([underWay(jobs[0]), underWay(jobs[1])]);
    process.kill(jobs[0].pid, "SIGKILL");
    await expect(jobs[0]).rejects.toMatchObject({ code: "EXITED", signal: "SIGKILL" });
    await underWay(jobs[2]);
    expect(
      work
        .runners()
        .map(({ pid }) => pid)
        .sort(),
    ).toEqual([jobs[1].pid, jobs[2].pid].sort());
    writeFileSync(until, "");
    expect(await Promise.all(jobs.slice(1))).toEqual([1, 2]);
    expect(jobs[1].pid).toBeUndefined();
  });

  test("that is sent SIGKILL while idle is reported, and a call already sent to it runs elsewhere", async () => {
    const { work, errors } = setUp({ mode });
    await work.task("echo")(1);
    process.kill(work.runners()[0].pid, "SIGKILL");
    expect(await work.task("echo")(2)).toBe(2);
    expect(errors).toMatchObject([{ code: "EXITED", signal: "SIGKILL" }]);
  });

  test("that ignores SIGTERM is still ended by a cancel", async () => {
    const { work, pool, reaped } = setUp({ mode, killAfter: 20 });
    const job = pool.asyncPerform(work.task("stubborn"));
    await underWay(job);
    const { pid } = job;
    job.sendSignal("SIGTERM");
    await expect.poll(() => job.progress).toBe(2);
    job.cancel();
    await expect.poll(() => reaped).toMatchObject([{ pid, signal: "SIGKILL" }]);
    expect(isRunning(pid)).toBe(false);
  });

  test("that is killed takes the programs it started with it", async () => {
    const { work, pool } = setUp({ mode, killAfter: 0 });
    const job = pool.asyncPerform(work.task("startProgram"));
    await expect.poll(() => job.notes.pid).toSatisfy(isRunning);
    job.cancel();
    await expect.poll(() => isRunning(job.notes.pid)).toBe(false);
  });

  test.each(["SIGINT", "SIGTERM"])("is ended by %s", async (signal) => {
    const job = setUp({ mode }).submit("step", { act: "spin" });
    await underWay(job);
    expect(job.sendSignal(signal)).toBe(true);
    await expect(job).rejects.toMatchObject({ code: "EXITED", signal });
  });

  test("ignores USR1 and USR2, opens no inspector, and lets a handler listen", async () => {
    const { submit } = setUp({ mode });
    for (const [ignored, awaited] of [
      ["SIGUSR1", "SIGUSR2"],
      ["SIGUSR2", "SIGUSR1"],
    ]) {
      const job = submit("awaitSignal", awaited);
      await underWay(job);
      job.sendSignal(ignored);
      job.sendSignal(awaited);
      expect(await job).toEqual({ name: awaited, inspector: undefined });
    }
  });
});

test("a job in a thread has no pid and takes no signal", async () => {
  const job = setUp({ killAfter: 0 }).submit("step", { act: "spin" });
  await underWay(job);
  expect(job.pid).toBeUndefined();
  expect(job.sendSignal("SIGTERM")).toBe(false);
  job.cancel();
});
