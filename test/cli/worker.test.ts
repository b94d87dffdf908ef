import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { jsonLines, project } from "./support.js";

const TASKS = `
import { appendFileSync, existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { threadId } from "node:worker_threads";

setInterval(() => {}, 1000);
export const init = async () => ({ pid: process.pid, threadId });
export const cleanup = (app) => appendFileSync("cleaned", app.pid + ":" + app.threadId + "\\n");

class Counter {
  #tries = 3;
  backoff = 0;
  get attempts() { return this.#tries; }
  run(_, ctx) {
    if (ctx.attempt < this.#tries) throw new Error("not yet");
    return ctx.attempt;
  }
}

async function hold() {
  while (!existsSync("go")) await setTimeout(10);
  return "released";
}

export const tasks = {
  hold,
  other: hold,
  where: (_, ctx) => ctx.app,
  counter: new Counter(),
  spin: { queue: "cpu", timeout: 200, run() { while (true); } },
  nest: async (depth, ctx) => depth && 1 + (await (await ctx.enqueue("child", "nest", depth - 1)).await()),
  fail() {
    const error = new Error("no \\x1b[2J route to postgres://ann:s3cret@127.0.0.1/db");
    throw Object.assign(error, { self: error });
  },
};`;

async function working(flags, env) {
  const cli = project({ "tasks.mjs": TASKS });
  const queue = await cli.open();
  const worker = cli.start(`worker --tasks tasks.mjs ${flags}`, env);
  await worker.prints("ready");
  return { ...cli, queue, worker, release: () => writeFileSync(cli.path("go"), "") };
}

async function holding(flags = "-j 1", env = {}) {
  const started = await working(flags, env);
  const job = await started.queue.enqueue("hold");
  await started.worker.prints("started");
  return { ...started, job };
}

test.each(["SIGINT", "SIGTERM"])(
  "%s lets the running job end, and starts no other",
  async (signal) => {
    const { worker, queue, job, release, path } = await holding();
    worker.child.kill(signal);
    await worker.prints("waiting for 1 running job");
    const later = await queue.enqueue("where");
    release();
    expect(await worker.ended).toMatchObject({ code: 0, stderr: "" });
    expect((await job.info()).result).toBe("released");
    expect((await later.info()).state).toBe("waiting");
    expect(await queue.workers()).toEqual([]);
    expect(readFileSync(path("cleaned"), "utf8")).toBe(`${worker.child.pid}:0\n`);
  },
);

test.each([
  ["QUIT", "-j 1", ["SIGQUIT"]],
  ["a second INT", "-j 1", ["SIGINT", "SIGINT"]],
  ["the end of --grace", "--grace 0.1", ["SIGTERM"]],
])("%s returns the running job to the queue with no attempt spent", async (_, flags, signals) => {
  const { worker, job } = await holding(flags);
  for (const signal of signals) {
    worker.child.kill(signal);
    await worker.prints("stopping");
  }
  expect((await worker.ended).code).toBe(0);
  expect(await job.info()).toMatchObject({ state: "waiting", errors: [], losses: 0 });
});

test("the defaults are 4 slots and 1 spare, and --json logs one object on each line", async () => {
  const { worker, queue } = await working("--json");
  await (await queue.enqueue("counter")).await();
  await (await queue.enqueue("fail")).outcome();
  worker.child.kill("SIGTERM");
  const { stdout } = await worker.ended;
  const lines = jsonLines(stdout);
  expect(lines.map(({ event }) => event).join(" ")).toBe(
    "ready started retrying started retrying started finished started failed stopping stopped",
  );
  expect(lines[0]).toMatchObject({ concurrency: 4, spare: 1, queues: ["default", "cpu"] });
  expect(lines[8]).toMatchObject({
    level: "error",
    job: { id: "2", task: "fail" },
    error: { message: "no \x1b[2J route to postgres://ann:***@127.0.0.1/db" },
  });
  expect(stdout).not.toContain("s3cret");
});

test("Minion's flags choose the queues, slots and limits, and its slow intervals are taken", async () => {
  const cli = project({ "tasks.mjs": TASKS });
  const queue = await cli.open();
  await queue.enqueue("other", 1, { priority: 9 });
  await queue.enqueueMany("hold", [2, 3], { queue: "a", priority: 2 });
  await queue.enqueueMany("other", [4, 5], { queue: "b", priority: 2 });
  const flags = "-j 2 -q a -q b -L hold=1 -s 2 -S 5 -I 300 -C 10 -D 0.02 -R 21600 --quiet";
  const worker = cli.start(`worker --tasks tasks.mjs ${flags}`);
  const running = async () =>
    (await queue.jobs({ states: ["running"] })).jobs.map((job) => job.input);
  await expect.poll(running).toEqual([4, 2]);
  await queue.enqueueMany("other", [6, 7, 8], { queue: "a", priority: 5 });
  await expect.poll(running).toEqual([7, 6, 4, 2]);
  expect(worker.result.stdout).not.toContain("started");
});

test.each(["thread", "process"])(
  "--isolate %s keeps each task's options, and gives app from init",
  async (mode) => {
    const { worker, queue, path } = await working(`--isolate ${mode} -j 1 -s 0`);
    const app = await (await queue.enqueue("where")).await();
    if (mode === "thread") {
      expect(app.pid).toBe(worker.child.pid);
      expect(app.threadId).toBeGreaterThan(0);
    } else {
      expect(app.pid).not.toBe(worker.child.pid);
      expect(app.threadId).toBe(0);
    }
    expect(await (await queue.enqueue("counter")).await()).toBe(3);
    const spin = await queue.enqueue("spin", undefined, { queue: "cpu" });
    expect(await spin.outcome()).toMatchObject({ error: { code: "JOB_TIMEOUT" } });
    expect(await (await queue.enqueue("nest", 1)).await()).toBe(1);
    worker.child.kill("SIGTERM");
    expect(await worker.ended).toMatchObject({ code: 0, stderr: "" });
    expect(readFileSync(path("cleaned"), "utf8")).not.toContain(`${worker.child.pid}:0`);
  },
);

test("run makes one attempt in the foreground, with the handler's stack if it fails", async () => {
  const { open, start } = project({ "tasks.mjs": TASKS });
  const queue = await open();
  await queue.enqueue("nest", 1, { delay: "1h" });
  await queue.enqueue("counter", 0, { delay: "1h" });
  expect(await start("run 1 --tasks tasks.mjs").ended).toMatchObject({ code: 0, stdout: "1\n" });
  const failed = await start("run 2 --tasks tasks.mjs --isolate thread").ended;
  expect(failed.code).toBe(1);
  expect(failed.stderr).toMatch(/Job 2 failed: Error: not yet\n +at .*tasks.mjs.*another attempt/s);
});

test("interrupting run returns the job to the queue", async () => {
  const { open, start } = project({ "tasks.mjs": TASKS });
  const job = await (await open()).enqueue("hold");
  const run = start("run 1 --tasks tasks.mjs");
  await expect.poll(async () => (await job.info()).state).toBe("running");
  run.child.kill("SIGINT");
  expect(await run.ended).toMatchObject({
    code: 6,
    stderr: expect.stringContaining("interrupted"),
  });
  expect(await job.info()).toMatchObject({ state: "waiting", errors: [] });
});

test("--metrics-port serves the worker's own metrics and health, and no page", async () => {
  const { worker, queue } = await working("--metrics-port 0 --json");
  const { url } = JSON.parse(worker.result.stdout.split("\n")[0]);
  await (await queue.enqueue("where")).await();
  const metrics = async () => (await fetch(`${url}metrics`)).text();
  await expect.poll(metrics).toMatch(/^jobwarden_job_outcomes.*task="where".* 1$/m);
  expect((await fetch(`${url}health`)).status).toBe(200);
  expect((await fetch(url)).status).toBe(404);
  worker.child.kill("SIGTERM");
  expect((await worker.ended).code).toBe(0);
});
