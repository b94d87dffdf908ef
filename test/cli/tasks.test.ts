import { expect, test } from "vitest";
import { SLOW } from "../support/index.js";
import { jsonLines, project } from "./support.js";

const TASKS = `
let runs = 0;
export const tasks = { where: () => [process.pid, ++runs], mail: { queue: "mail" } };`;

test("tasks lists a module's tasks without a store, or else those of the workers", async () => {
  const { open, run, json, path } = project({ "tasks.mjs": TASKS });
  expect(await json(["tasks", "--tasks", path("tasks.mjs")])).toEqual([
    { name: "mail", queue: "mail", hasHandler: false },
    { name: "where", queue: "default", hasHandler: true },
  ]);
  expect((await run(["tasks", "--tasks", path("tasks.mjs")])).stdout).toMatch(/^mail +mail +no$/m);
  await (await open({ tasks: { echo() {} } })).work();
  expect(await json("tasks")).toEqual([{ name: "echo", workers: 1 }]);
});

test("worker --fork runs each job in a process of its own", SLOW, async () => {
  const { open, start } = project({ "tasks.mjs": TASKS });
  const jobs = await (await open()).enqueueMany("where", [1, 2]);
  const worker = start("worker --tasks tasks.mjs -j 1 --fork");
  const [[firstPid, firstRuns], [secondPid, secondRuns]] = await Promise.all(
    jobs.map((job) => job.await()),
  );
  expect([new Set([firstPid, secondPid, worker.child.pid]).size, firstRuns, secondRuns]).toEqual([
    3, 1, 1,
  ]);
  expect((await start("worker --tasks tasks.mjs --fork --isolate thread").ended).code).toBe(2);
});

test("worker --fork logs the process of each job, and never the job's input", async () => {
  const failing = 'export const tasks = { fail() { throw new Error("no"); } };';
  const { open, start } = project({ "tasks.mjs": failing });
  const job = await (await open()).enqueue("fail", { password: "a secret" });
  const worker = start("worker --tasks tasks.mjs --fork --json");
  await expect(job.await()).rejects.toThrow("no");
  worker.child.kill("SIGTERM");
  const { stdout } = await worker.ended;
  const find = (event) => jsonLines(stdout).find((line) => line.event === event);
  expect(find("spawn")).toMatchObject({ job: { id: job.id }, pid: expect.any(Number) });
  expect(find("reap")).toMatchObject({ job: { id: job.id }, pid: find("spawn").pid, code: 0 });
  expect(find("failed")).toMatchObject({ job: { id: job.id } });
  expect(stdout).not.toContain("a secret");
});

test("a wrong flag says where to find the right one", async () => {
  const { run } = project();
  expect((await run("enqueue add -A 3")).stderr).toContain("unknown option '-A'. --help lists");
  expect((await run("retry 3 -q other")).stderr).toContain("To move jobs, use --to-queue");
});
