import { sqliteStore } from "jobwarden/sqlite";
import { expect, test, vi } from "vitest";
import { untilAborted } from "../support/index.js";
import { project } from "./support.js";

const tasks = {
  ok: (input) => input,
  bad: () => Promise.reject(new Error("broken")),
  hold: (_, { signal }) => untilAborted(signal),
};

/** Job 1 has finished, 2 and 3 have failed, and 4 waits in the queue "mail". */
async function filled() {
  const cli = project();
  const queue = await cli.open({ tasks });
  await queue.enqueue("ok", { n: 1 });
  await queue.enqueueMany("bad", [2, 3]);
  await queue.drain();
  await queue.enqueue("ok", 4, { queue: "mail", notes: { by: "ann" } });
  const states = async () => (await queue.jobs()).jobs.map((job) => job.state).reverse();
  return { ...cli, queue, states };
}

test("jobs filters and pages", async () => {
  const { json, run } = await filled();
  const ids = async (flags) => (await json(`jobs ${flags}`)).jobs.map((job) => job.id).join();
  expect(await ids("-s failed -s waiting")).toBe("4,3,2");
  expect(await ids("--task ok -q default")).toBe("1");
  expect(await ids("--note by")).toBe("4");
  expect(await ids("--before 3")).toBe("2,1");
  const { stdout, stderr } = await run("jobs -l 2");
  expect(stdout).toMatch(/^ID +STATE .*\n4 +waiting +ok +mail .* 4\n3 +failed .*Error: broken\n$/);
  expect(stderr).toBe("2 of 4 jobs. For more, add --before 3\n");
  expect(await run("jobs --task none")).toEqual({ code: 0, stdout: "", stderr: "No jobs match\n" });
});

test("job shows the result or the error, and exits with 3 for an unknown id", async () => {
  const { run } = await filled();
  expect((await run("job 1")).stdout).toMatch(/^Result +\{ n: 1 \}$/m);
  expect((await run("job 2")).stdout).toMatch(/^Error +Error: broken\n +at .*operations.test/m);
  expect(await run("job 9")).toMatchObject({ code: 3, stderr: "jobwarden: There is no job 9\n" });
});

test("a filter retries only failed jobs unless it names a state", async () => {
  const { json, states } = await filled();
  expect(await json("retry --all --dry-run")).toEqual({ matched: 2 });
  expect(await states()).toEqual(["finished", "failed", "failed", "waiting"]);
  expect(await json("retry -q default --to-queue again -p 7")).toEqual({ retried: 2 });
  expect(await states()).toEqual(["finished", "waiting", "waiting", "waiting"]);
  expect(await json("job 2")).toMatchObject({ queue: "again", priority: 7, lax: false });
  expect(await json("retry -s finished")).toEqual({ retried: 1 });
});

test("a change by ids goes on past a job that refuses it, and exits by the first refusal", async () => {
  const { run, json, states } = await filled();
  expect(await run("cancel 1 9 4")).toEqual({
    code: 4,
    stdout: "1 job cancelled\n",
    stderr: "jobwarden: Job 1 has already ended\njobwarden: There is no job 9\n",
  });
  expect(await json("retry 2")).toEqual({ retried: 1 });
  expect(await json("remove 1 1")).toEqual({ removed: 1 });
  expect(await states()).toEqual(["waiting", "failed", "cancelled"]);
});

test("cancel and remove take what matches, and nothing when no job is named", async () => {
  const { run, json, states } = await filled();
  for (const args of ["remove", "remove 1 --task ok", "remove 1 x", "cancel -s failed"]) {
    expect((await run(args)).code, args).toBe(2);
  }
  expect(await json("cancel --task ok")).toEqual({ cancelled: 1 });
  expect(await json("remove -s failed")).toEqual({ removed: 2 });
  expect(await states()).toEqual(["finished", "cancelled"]);
  expect(await json("remove --all")).toEqual({ removed: 2 });
});

test("stats and history count the jobs, and show a pause until it is undone", async () => {
  const { run, json } = await filled();
  await json("pause mail");
  expect((await run("stats")).stdout).toMatch(/^default +0 +0 +1 +2 +0\nmail \(paused\) +1 /m);
  await json("resume mail");
  expect(await json("stats")).toMatchObject({ failed: 2, queues: { mail: { paused: false } } });
  expect((await run("pause mial")).stderr).toContain("check its name");
  const hours = await json("history");
  expect(hours).toHaveLength(24);
  expect(hours.reduce((sum, hour) => sum + hour.failed, 0)).toBe(2);
  expect((await run("history")).stdout).toContain("█");
});

test("locks lists a hold, and unlock releases it", async () => {
  const { run, json, queue } = await filled();
  const { owner } = await queue.lock("import", "1h");
  expect((await run("locks")).stdout).toMatch(new RegExp(`^import +in \\S+ +${owner}$`, "m"));
  expect(await json("locks other")).toEqual([]);
  expect(await json("unlock import")).toEqual({ released: 1 });
  expect((await run("unlock import")).code).toBe(3);
});

test("workers lists a worker, and broadcast reaches it with JSON or text", async () => {
  const { run, json, queue } = await filled();
  expect((await run("broadcast jobs 2")).code).toBe(3);
  const say = vi.fn();
  const worker = await queue.work({ commands: { say }, commandInterval: 10 });
  expect((await run("workers")).stdout).toMatch(
    new RegExp(`^${worker.id} .*:${process.pid} +0/4`, "m"),
  );
  expect(await json(`broadcast jobs 2 -w ${worker.id}`)).toEqual({ reached: 1 });
  await json('broadcast say hello {"a":1}');
  await expect.poll(() => say.mock.calls).toEqual([["hello", { a: 1 }]]);
  expect(worker.stats().concurrency).toBe(2);

  const job = await queue.enqueue("hold");
  await expect.poll(() => worker.stats().running).toBe(1);
  expect((await run(`remove ${job.id}`)).code).toBe(4);
  await json(`broadcast stop ${job.id}`);
  expect(await job.outcome()).toMatchObject({ error: { code: "EXITED" } });
});

test("a schedule is added, paused, resumed and removed", async () => {
  const { run, json } = project();
  const add = ["schedule", "add", "night", "report", "[1]", "--cron", "0 3 * * *"];
  await json([...add, "--time-zone", "Asia/Tokyo", "--overlap", "skip", "-q", "slow"]);
  await json("schedule add often ping --every 90");
  expect(await json("schedule")).toMatchObject([
    { input: [1], queue: "slow", overlap: "skip", nextRun: expect.stringContaining("T18:00") },
    { name: "often", every: 90_000 },
  ]);
  await json("schedule pause night");
  expect((await run("schedule list")).stdout).toMatch(/^night +report .*Tokyo\) +paused +never$/m);
  expect(await json("schedule resume night")).toMatchObject({ paused: false });
  await json("schedule remove night");
  expect((await run("schedule remove night")).code).toBe(3);
  for (const args of ["schedule add x t", "schedule add x t --cron never", "schedule delete"]) {
    expect((await run(args)).code, args).toBe(2);
  }
});

test("repair prunes by the module's retention, and nothing without a module", async () => {
  const { json, path, open } = project({
    "tasks.mjs": `export const tasks = {};
      export const queueOptions = { retention: { finished: "60d", failed: "7d" } };`,
  });
  const monthAgo = () => Date.now() - 30 * 86_400_000;
  const store = await sqliteStore({ path: path("jobs.db"), now: monthAgo });
  const queue = await open({ tasks, store });
  await Promise.all([queue.enqueue("ok"), queue.enqueue("bad")]);
  await queue.drain();
  expect(await json("repair")).toEqual({ workers: 0, jobs: 0, pruned: 0 });
  expect(await json(["repair", "--tasks", path("tasks.mjs")])).toMatchObject({ pruned: 1 });
  expect((await json("jobs")).jobs).toMatchObject([{ state: "finished" }]);
});
