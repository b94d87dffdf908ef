import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { range } from "../support/index.js";
import { project } from "./support.js";

const NASTY = "a\x1b[2J\x07\r\x9b31m\x7f\u202e\0z";
const RAW = /(?!\n)[\p{Cc}\p{Bidi_Control}]/u;

test("control characters in job data are escaped everywhere, and JSON keeps their meaning", async () => {
  const { run, json, open } = project();
  const fail = async (input, ctx) => {
    await ctx.step(NASTY, () => input);
    throw Object.assign(new Error(NASTY), { name: NASTY });
  };
  const queue = await open({ tasks: { fail, echo: () => NASTY } });
  const options = { key: NASTY, unique: NASTY, notes: { [NASTY]: NASTY } };
  await queue.enqueue("fail", NASTY, options);
  await queue.drain();
  await queue.work({ name: NASTY });
  const commands = ["enqueue fail -w", "enqueue echo -w", "jobs", "job 1", "workers"];
  for (const args of [
    ...commands,
    ...commands.map((one) => `${one} --json`),
    NASTY,
    `job ${NASTY}`,
  ]) {
    const { stdout, stderr } = await run(args);
    expect(stdout + stderr, args).not.toMatch(RAW);
    expect(stdout + stderr, args).toMatch(/\\(u001b|x1B)/);
  }
  expect(await json("job 1")).toMatchObject({ input: NASTY, error: { message: NASTY } });
});

test("--json gives ordinary JSON for values that JSON lacks", async () => {
  const { json, open } = project();
  const input = [
    2n ** 70n,
    new Map([[1, new Set([2])]]),
    Buffer.from("hi"),
    new Date(0),
    undefined,
  ];
  await (await open()).enqueue("t", input);
  expect(await json("job 1")).toMatchObject({
    input: ["1180591620717411303424", [[1, [2]]], "aGk=", "1970-01-01T00:00:00.000Z", null],
    finished: null,
  });
});

test("a table fits the terminal, lines up wide characters, and has colour only there", async () => {
  const { run, open } = project();
  const queue = await open();
  await queue.enqueue("日本語", "x".repeat(5000));
  await queue.enqueue("ab");
  const { stdout } = await run("jobs", { terminal: { columns: 70 } });
  const lines = stdout.replace("日本語", "......").trimEnd().split("\n");
  expect(lines.map((line) => line.search(/QUEUE|default/))).toEqual([21, 21, 21]);
  expect(lines[2]).toMatch(/^.{69}…$/);
  const coloured = await run("jobs", { terminal: { hasColors: () => true } });
  expect(coloured.stdout).toContain("\x1b[33mwaiting");
});

test.each([
  "jobs",
  "job 1",
  "stats",
  "history",
  "workers",
  "locks",
  "schedule",
  "repair",
  "dashboard -p 0",
  "retry 1",
  "cancel --all",
  "remove 1",
  "pause",
  "resume",
  "unlock x",
  "broadcast jobs 1",
])("`%s` on a mistyped SQLite path says so and creates nothing", async (args) => {
  const { run, folder, path } = project();
  expect(await run([...args.split(" "), "--store", `sqlite:${path("typo.db")}`])).toEqual({
    code: 3,
    stdout: "",
    stderr: `jobwarden: The SQLite file "${path("typo.db")}" does not exist\n`,
  });
  expect(readdirSync(folder)).toEqual([]);
});

test("a file that is no database exits with 5, and --json makes the error JSON", async () => {
  const { run } = project({ "jobs.db": "not a database, ".repeat(100) });
  const { code, stderr } = await run("stats --json");
  expect(code).toBe(5);
  expect(JSON.parse(stderr).error.code).toBe("STORE");
});

test.each([
  ["--stor=postgres://ann:s3cret@127.0.0.1/db", "stats"],
  ["stats", "--store", "postgress://ann:s3cret@127.0.0.1/db"],
  ["redis://:p@ss/s3cret@127.0.0.1"],
  ["job", "postgres://127.0.0.1/db?password=s3cret", "--json"],
])("a password in the wrong place is not repeated: %s %s", async (...args) => {
  const { code, stdout, stderr } = await project().run(args);
  expect(code).toBe(2);
  expect(stdout + stderr).not.toContain("s3cret");
  if (args.includes("--json")) expect(JSON.parse(stderr).error.code).toBe("INVALID");
});

test("help says that a bare number is seconds, and a misspelt command gets a suggestion", async () => {
  const { run } = project();
  for (const args of ["--help", "worker --help", "help enqueue", "schedule add -h"]) {
    expect(await run(args)).toMatchObject({
      code: 0,
      stdout: expect.stringContaining("of seconds"),
    });
  }
  expect(await run("jbos")).toMatchObject({ code: 2, stderr: expect.stringContaining("jobs?") });
  expect(await run([])).toMatchObject({ code: 2, stderr: expect.stringContaining("Usage:") });
});

test("a long output arrives whole, and a reader that leaves early causes no error", async () => {
  const { start, open } = project();
  await (await open()).enqueueMany("t", range(1000));
  expect(JSON.parse((await start("jobs -l 1000 --json").ended).stdout).jobs).toHaveLength(1000);
  const cut = start("jobs -l 1000 --json");
  cut.child.stdout.destroy();
  expect(await cut.ended).toMatchObject({ code: 0, stderr: "" });
});
