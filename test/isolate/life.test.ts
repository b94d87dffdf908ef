import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { isolate, supervise, whereis } from "jobwarden";
import { describe, expect, onTestFinished, test } from "vitest";
import { handlerHosts } from "../../src/job/index.js";
import { range, root, runScript } from "../support/index.js";
import { isRunning, linesOf, MODES, setUp, tempFile, underWay, workUrl } from "./support.js";

const preamble = (options) => `
  import { createPool, isolate } from "jobwarden";
  const work = isolate(${JSON.stringify(workUrl)}, ${JSON.stringify(options)});
`;

describe.each(MODES)("in a %s", (mode) => {
  test("runners start on demand, up to the size, and are reaped at the stop", async () => {
    const { work, pool, spawned, reaped, errors } = setUp({ mode, size: 2, killAfter: "1h" });
    expect(work.runners()).toEqual([]);
    await work.task("echo")(1);
    expect(spawned).toHaveLength(1);
    await pool.map(range(50), work.task("echo"));
    expect(spawned).toHaveLength(2);
    await work.stop();
    const ends = spawned.map((event) => ({ ...event, type: "reap", code: 0, signal: null }));
    expect(new Set(reaped)).toEqual(new Set(ends));
    expect(spawned[0][mode === "thread" ? "threadId" : "pid"]).toBeTypeOf("number");
    expect(work.isAlive).toBe(false);
    expect(errors).toEqual([]);
  });

  test.each([1, 3])("maxJobs %i replaces a runner after that many calls", async (maxJobs) => {
    const { work, pool, errors } = setUp({ mode, maxJobs });
    const places = await pool.map(range(2 * maxJobs), work.task("where"));
    const [first, second] = new Set(places);
    expect(places).toEqual(range(2 * maxJobs).map((call) => (call < maxJobs ? first : second)));
    expect(errors).toEqual([]);
  });

  test("the init hook is awaited, and its listeners get start, finish and cleanup", async () => {
    const log = tempFile();
    const { work } = setUp({ mode, init: "setUp", data: { log }, killAfter: "1h" });
    await Promise.allSettled([work.task("echo")(1), work.task("fail")("string")]);
    await work.stop();
    expect(linesOf(log).join()).toBe(
      "init,start echo 1,finish echo finished,start fail 1,finish fail failed,cleanup",
    );
  });

  test("a cleanup that throws is reported, and one that hangs is killed", async () => {
    const hooked = (killAfter, data) =>
      setUp({ mode, init: "setUp", killAfter, data: { log: tempFile(), ...data } });
    const both = [hooked("1h", { cleanupError: "no flush" }), hooked(20, { cleanupMs: 60_000 })];
    await Promise.all(
      both.map(({ work }) =>
        work
          .task("echo")(1)
          .then(() => work.stop()),
      ),
    );
    expect(both[0].errors).toMatchObject([{ cause: { message: "no flush" } }]);
    expect(both[1].reaped).toHaveLength(1);
  });

  test("stop finishes the calls it has and refuses new ones", async () => {
    const { work } = setUp({ mode });
    const calls = range(5).map(work.task("echo"));
    const stopped = work.stop();
    await expect(work.task("echo")(1)).rejects.toMatchObject({ code: "STOPPED" });
    expect(await Promise.all(calls)).toEqual(range(5));
    await stopped;
    expect(work.runners()).toEqual([]);
  });

  test.each([
    ["stop with a grace", 20, (work) => work.stop({ grace: 20 })],
    ["kill", "1h", (work) => work.kill()],
  ])("%s rejects every call and ends a busy runner", async (_, killAfter, end) => {
    const { work, submit, reaped } = setUp({ mode, killAfter });
    const log = tempFile();
    const jobs = range(3).map((id) => submit("step", { id, log, act: "spin" }));
    const outcomes = Promise.all(jobs.map((job) => job.outcome()));
    await underWay(jobs[0]);
    await end(work);
    expect(await outcomes).toMatchObject(jobs.map(() => ({ error: { code: "STOPPED" } })));
    await expect.poll(() => reaped).toHaveLength(1);
    expect(linesOf(log)).toEqual(["0"]);
  });

  test("a module that throws on load gives the real error, and is tried again after a backoff", async () => {
    const module = `${tempFile()}.mjs`;
    writeFileSync(module, 'throw Object.assign(new TypeError("no key"), { code: "CONFIG" })');
    const { work, pool, spawned, errors } = setUp({ mode, size: 2 }, module);
    const jobs = pool.asyncPerformMany(range(100), work.task("echo"));
    expect(await Promise.all(jobs.map((job) => job.outcome()))).toMatchObject(
      jobs.map(() => ({ error: { name: "TypeError", message: "no key", code: "CONFIG" } })),
    );
    expect(spawned).toHaveLength(2);

    let failedAt;
    let waited;
    work.on("reap", () => {
      failedAt = performance.now();
    });
    await expect(work.task("echo")(1)).rejects.toThrow("no key");
    work.on("spawn", () => {
      waited = performance.now() - failedAt;
    });
    writeFileSync(module, "export const echo = (input) => input");
    expect(await work.task("echo")(1)).toBe(1);
    expect(waited).toBeGreaterThanOrEqual(100);
    expect(errors).toEqual([]);
  });

  test("a handler's host says whether its module loads, without spending a call", async () => {
    const data = tempFile();
    const { work, errors } = setUp({ mode, init: "failUntil", data });
    const host = handlerHosts.get(work.task("echo"));
    await expect(host.prepare()).rejects.toThrow(new RangeError("not configured"));
    expect(host.isReady).toBe(false);
    writeFileSync(data, "");
    await host.prepare();
    expect(host.isReady).toBe(true);
    expect(errors).toEqual([]);
  });

  test("a module that exits while it loads fails the call, naming the file", async () => {
    const module = `${tempFile()}.mjs`;
    writeFileSync(module, "process.exit(3)");
    const call = setUp({ mode }, module).work.task("echo")(1);
    await expect(call).rejects.toThrow(/exited with code 3 while it loaded .*file\.mjs/);
  });

  test("a pending call holds the process open, an idle runner does not, and no output is lost", async () => {
    const { code, stdout } = await runScript(`${preamble({ mode })}
      await createPool().asyncPerform(work.task("echo"), { timeout: "1h" }).outcome();
      work.task("chatter")().then(() => console.log("done"));
    `);
    expect({ code, stdout }).toEqual({ code: 0, stdout: "one\ntwo\nthree\ndone\n" });
  });
});

test("it is a supervisor's child: named, drawn in the tree, restarted and stopped", async () => {
  const start = () => isolate(workUrl, { name: "images", size: 2 });
  const app = await supervise([{ id: "work", start }], { onError() {} });
  const first = whereis("images");
  await first.task("echo")(1);
  expect(String(app.tree())).toMatch(
    /work \(isolate, running, size 2, waiting 0\)\n +└─ \d+ \(thread, idle, jobs 1\)/,
  );
  first.kill();
  await expect.poll(() => whereis("images")).toBeDefined();
  const second = app.child("work");
  expect(await second.task("echo")(2)).toBe(2);
  await app.stop();
  expect(second.isAlive).toBe(false);
  expect(second.runners()).toEqual([]);
});

describe("child processes", () => {
  /** A parent in a process group of its own, as a shell would start it. It prints its children's pids. */
  async function startParent(source) {
    const script = `${preamble({ mode: "process", size: 2 })}
      await Promise.all([work.task("echo")(1), work.task("echo")(2)]);
      const progress = () => console.log(JSON.stringify(work.runners().map(({ pid }) => pid)));
      ${source}`;
    const parent = spawn(process.execPath, ["--input-type=module", "-e", script], {
      cwd: root,
      detached: true,
      stdio: ["ignore", "pipe", "inherit"],
    });
    onTestFinished(() => void parent.kill("SIGKILL"));
    return { parent, pids: JSON.parse(await once(parent.stdout, "data")) };
  }

  test("end when their parent is killed, even in an endless loop", async () => {
    const { parent, pids } = await startParent('work.task("step")({ act: "spin" }, { progress })');
    expect(pids.map(isRunning)).toEqual([true, true]);
    parent.kill("SIGKILL");
    await expect.poll(() => pids.map(isRunning)).toEqual([false, false]);
  });

  test("are not reached by Ctrl-C on the parent's terminal", async () => {
    const until = JSON.stringify(tempFile());
    const { parent } = await startParent(`
      const { writeFileSync } = await import("node:fs");
      process.on("SIGINT", () => writeFileSync(${until}, ""));
      process.exitCode = await work.task("step")({ id: 42, until: ${until} }, { progress });
    `);
    process.kill(-parent.pid, "SIGINT");
    const [code, signal] = await once(parent, "exit");
    expect({ code, signal }).toEqual({ code: 42, signal: null });
  });

  test("run their cleanup when the parent exits without stopping them", async () => {
    const log = tempFile();
    const options = { mode: "process", init: "setUp", data: { log } };
    await runScript(`${preamble(options)} await work.task("echo")(1)`);
    await expect.poll(() => linesOf(log).at(-1)).toBe("cleanup");
  });
});
