import { existsSync, mkdirSync, realpathSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { root, SLOW } from "../support/index.js";
import { project } from "./support.js";

vi.setConfig({ testTimeout: SLOW.timeout });

/** Runs one job of the task `t` with the built command. */
async function runWith(files, flags, prepare = (_) => {}) {
  const cli = project(files);
  prepare(cli);
  await cli.json("enqueue t 20");
  return cli.start(`run 1 ${flags}`).ended;
}

function installTsx({ path }) {
  mkdirSync(path("node_modules"));
  symlinkSync(join(root, "node_modules/tsx"), path("node_modules/tsx"), "junction");
}

test.each([
  ["a.mjs", "export const app = 22; export const tasks = { t: (n, ctx) => n + ctx.app };"],
  ["b.mjs", "export const init = () => 22; export default { t: (n, ctx) => n + ctx.app };"],
  ["c.cjs", "module.exports = { tasks: { t: (n, ctx) => n + ctx.app }, init: () => 22 };"],
])("%s gives its tasks and its app", async (name, source) => {
  const ran = await runWith({ [name]: source }, `--tasks ${name}`);
  expect(ran).toEqual({ code: 0, stdout: "42\n", stderr: "" });
});

test.each([
  ["module", ""],
  ["commonjs", ""],
  ["module", " --isolate thread"],
  ["commonjs", " --isolate process"],
])("TypeScript in a %s package loads through the user's tsx%s", async (type, flags) => {
  const files = {
    "package.json": JSON.stringify({ type }),
    "more.ts": "export enum More { By = 22 }",
    "tasks.ts":
      'import { More } from "./more.js"; export const tasks = { t: (n: number) => n + More.By };',
  };
  const ran = await runWith(files, `--tasks tasks.ts${flags}`, installTsx);
  expect(ran).toEqual({ code: 0, stdout: "42\n", stderr: "" });
});

test("without tsx, TypeScript loads if Node strips types, and else fails with the remedy", async () => {
  const files = { "tasks.mts": "export const tasks = { t: (n: number) => n + 22 };" };
  expect(await runWith(files, "--tasks tasks.mts")).toMatchObject(
    process.features.typescript
      ? { code: 0, stdout: "42\n" }
      : { code: 2, stderr: expect.stringContaining("npm install --save-dev tsx") },
  );
});

test.each([
  ["export const jobs = {};", "", "exports no tasks"],
  ['throw new Error("no config");', "", "Error: no config\n    at file:"],
  ["export const tasks = { t: { run() {}, atempts: 2 } };", " --isolate thread", '"attempts"?'],
  [
    'export const tasks = { t() {} }; export function init() { throw "no db" }',
    " --isolate process",
    "no db",
  ],
])("the worker refuses the module `%s`, and creates no store", async (source, flags, message) => {
  const { start, path } = project({ "tasks.mjs": source });
  const { code, stderr } = await start(`worker --tasks tasks.mjs${flags}`).ended;
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(message) });
  expect(stderr.trimEnd().split("\n").length).toBeLessThanOrEqual(2);
  expect(existsSync(path("jobs.db"))).toBe(false);
});

test("a worker needs a module that exists", async () => {
  const { run, path } = project();
  expect(await run("worker")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("--tasks"),
  });
  expect((await run(["worker", "--tasks", path("typo.js")])).code).toBe(3);
  expect((await run(["worker", "--tasks", join(root, "package.json/tasks.js")])).code).toBe(3);
});

test("--home is where the module and the default store are, and --mode is NODE_ENV", async () => {
  const source =
    "const mode = process.env.NODE_ENV; export default { t: () => [mode, process.cwd()] };";
  const home = project({ "tasks.mjs": source });
  const { start } = project({ "in.json": "[1]" });
  const env = { JOBWARDEN_STORE: "", JOBWARDEN_TASKS: "tasks.mjs" };
  await start(["--home", home.folder, "enqueue", "t", "--from", "in.json"], env).ended;
  expect(existsSync(home.path("jobwarden.db"))).toBe(true);
  const { stdout } = await start(["run", "1", "--home", home.folder, "-m", "staging"], env).ended;
  expect(JSON.parse(stdout)).toEqual(["staging", realpathSync(home.folder)]);
});

test("the module's options apply where no flag does", async () => {
  const { start } = project({
    "tasks.mjs": `export const tasks = { t() {} };
      export const queueOptions = { store: "sqlite:own.db" };
      export const workOptions = { concurrency: 9, spare: 3 };`,
  });
  const worker = start("worker --tasks tasks.mjs -s 0", { JOBWARDEN_STORE: "" });
  await worker.prints("on sqlite:own.db: 1 task, 9 slots and 0 spare");
});
