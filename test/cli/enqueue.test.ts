import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { gate } from "../support/index.js";
import { jsonLines, project } from "./support.js";

const TASKS = `export const tasks = {
  keyed: { key: (input) => input.user.id },
  even: {
    queue: "numbers",
    schema: { "~standard": { validate: (n) => n % 2 ? { issues: [{ message: "odd" }] } : { value: n } } },
  },
};`;

test("enqueue prints the id and stores every option, with bare numbers as seconds", async () => {
  const { run, open } = project();
  expect(await run("enqueue first")).toMatchObject({ code: 0, stdout: "1\n" });
  const flags = '-q mail -p -2.5 -d 90 -e 1h -a 3 -P 1 --lax -n {"by":"ann"} -k ann -u once';
  const second = await run(`enqueue send {"to":"ann"} ${flags}`);
  expect(second).toEqual({ code: 0, stdout: "2\n", stderr: "" });

  const info = await (await (await open()).job("2")).info();
  expect(info).toMatchObject({
    task: "send",
    input: { to: "ann" },
    queue: "mail",
    priority: -2.5,
    attempts: 3,
    parents: ["1"],
    lax: true,
    notes: { by: "ann" },
    key: "ann",
    unique: "once",
  });
  expect(info.delayed - info.created).toBe(90_000);
  expect(info.expires - info.created).toBe(3_600_000);
});

test("--at, and --expire with a time, are stored as those times", async () => {
  const { json } = project();
  await json("enqueue t --at 2090-01-31T09:00+02:00 --expire 2090-02-01");
  expect(await json("job 1")).toMatchObject({
    delayed: "2090-01-31T07:00:00.000Z",
    expires: new Date(2090, 1, 1).toJSON(),
  });
});

test("--timeout, --backoff, --key-rate and --key-concurrency govern the run", async () => {
  const { json, open } = project();
  await json("enqueue hang -t 0.02 -a 2 --backoff 1h");
  await json("enqueue quick -k k --key-rate 2/h --key-concurrency 3 -f -", { input: "1\n2\n3" });
  const hang = (_, { signal }) => new Promise((done) => signal.addEventListener("abort", done));
  const queue = await open({ tasks: { hang, quick: () => {} } });
  expect(await queue.drain()).toMatchObject({ retried: 1, finished: 2 });
  const { errors, delayed } = await (await queue.job("1")).info();
  expect(errors[0].error.code).toBe("JOB_TIMEOUT");
  expect(delayed - errors[0].at).toBe(3_600_000);
});

test("a unique duplicate gives the first job's id, and takes the new input in rerun mode", async () => {
  const { json } = project();
  await json("enqueue t 1 -u k --unique-mode rerun");
  const duplicate = await json("enqueue t 2 -u k --unique-mode rerun");
  expect(duplicate).toEqual({ id: "1", task: "t", isNew: false });
  expect(await json("job 1")).toMatchObject({ input: 2 });
});

test.each([
  ["enqueue t {a:1}", "Quote it for the shell"],
  ["enqueue t -d soon", "--delay"],
  ["enqueue t -d -1", "--delay"],
  ["enqueue t -a 0", "a whole number from 1"],
  ["enqueue t --at 2090-02-30", "a time such as"],
  ["enqueue t --at 01/02/2090", "a time such as"],
  ["enqueue t -n [1]", "an object"],
  ["enqueue t --key-rate 5", "10/1m"],
  ["enqueue t --unique-mode keep", "needs --unique"],
  ["enqueue t 1 --from -", "not both"],
  ["enqueue t --store memory:", "ends with this command"],
])("`%s` exits with 2, says why and creates no store", async (args, message) => {
  const { run, folder } = project();
  expect(await run(args)).toEqual({
    code: 2,
    stdout: "",
    stderr: expect.stringContaining(message),
  });
  expect(readdirSync(folder)).toEqual([]);
});

test("--from enqueues in order, with the task's defaults, and nothing if a line is bad", async () => {
  const files = { "tasks.mjs": TASKS, "good.jsonl": "2\n4\n", "bad.jsonl": "6\n\n7\n" };
  const { run, json, path } = project(files);
  const from = (name) => run(["enqueue", "even", "--tasks", path("tasks.mjs"), "-f", path(name)]);
  expect(await from("good.jsonl")).toMatchObject({ code: 0, stdout: "1\n2\n" });
  const bad = await from("bad.jsonl");
  expect(bad.code).toBe(2);
  expect(bad.stderr).toMatch(/Line 3 of .*bad.jsonl is not valid for task "even": odd/);
  expect((await from("absent.jsonl")).code).toBe(3);
  expect((await json("jobs")).jobs).toMatchObject([{ input: 4, queue: "numbers" }, { input: 2 }]);
});

test("an input that the task's key function throws on is a usage error", async () => {
  const { run, path } = project({ "tasks.mjs": TASKS });
  for (const args of ["enqueue keyed {}", "schedule add s keyed {} --every 1h"]) {
    const { code, stderr } = await run(args, { env: { JOBWARDEN_TASKS: path("tasks.mjs") } });
    expect(code).toBe(2);
    expect(stderr).toMatch(/"keyed" threw on an input: TypeError.*\n +at .*tasks.mjs.*\n$/);
  }
});

test("--wait shows progress on stderr and prints only the result", async () => {
  const { begin, open } = project();
  const seen = gate();
  const { result, ended } = begin("enqueue half 21 --wait");
  await expect.poll(() => result.stderr).toContain('No worker takes "half"');
  const half = async (n, ctx) => {
    ctx.progress(50);
    await seen.opened;
    return { n: n * 2 };
  };
  await (await open({ tasks: { half } })).work();
  await expect.poll(() => result.stderr).toContain("Job 1: 50%");
  seen.open();
  expect(await ended).toMatchObject({ code: 0, stdout: '{"n":42}\n' });
});

test("--wait exits with 1 if any job fails or is cancelled, and with 6 when it gives up", async () => {
  const { run, begin, open } = project();
  const check = (n) => (n === 2 ? Promise.reject(new RangeError("two")) : n);
  const queue = await open({ tasks: { check } });
  await queue.work();

  const many = await run("enqueue check -w -f - --json", { input: "[1,2,3]" });
  expect(many.code).toBe(1);
  expect(jsonLines(many.stdout)).toMatchObject([
    { id: "1", status: "finished", value: 1 },
    { id: "2", status: "failed", error: { name: "RangeError", message: "two" } },
    { id: "3", status: "finished", value: 3 },
  ]);
  expect(await run("enqueue check 2 -w")).toEqual({
    code: 1,
    stdout: "",
    stderr: "Enqueued job 4\nJob 4 failed: RangeError: two\n",
  });

  expect((await run("enqueue check -d 1h --wait-timeout 0.05")).code).toBe(6);
  expect((await (await queue.job("5")).info()).state).toBe("waiting");

  const { result, ended } = begin("enqueue check -d 1h -w");
  await expect.poll(() => result.stderr).toContain("Enqueued job 6");
  await run("cancel 6 --reason obsolete");
  expect(await ended).toMatchObject({ code: 1, stderr: expect.stringContaining("obsolete") });
});
