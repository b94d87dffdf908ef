import { execFile } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { compile } from "./support/compiler.js";
import { root, runNode, SLOW } from "./support/index.js";

vi.setConfig({ testTimeout: SLOW.timeout });

const manifest = JSON.parse(fs.readFileSync(join(root, "package.json"), "utf8"));
const entries = Object.keys(manifest.exports)
  .filter((path) => path !== "./package.json")
  .map((path) => `jobwarden${path.slice(1)}`);

const CONSUMER = `
import { createPool, type Job, JobwardenError } from "jobwarden";

async function main() {
  await using pool = createPool({ size: 2 });
  const job: Job<number> = pool.asyncPerform(async ({ attempt }) => attempt + 41);
  const lengths: number[] = await pool.map(["a", "bc"], (word) => word.length);
  // @ts-expect-error: the declarations carry real types
  const refusal = await pool.map([1], (n) => n, { attemps: 2 }).catch((error) => error);
  console.log(await job, lengths, refusal instanceof JobwardenError && refusal.code);
}
void main();
`;
const CONSUMER_RAN = { code: 0, stdout: "42 [ 1, 2 ] INVALID\n" };

let scratch;
let tarball;
let consumer;

async function run(cwd, command, ...args) {
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: process.env.CERTS_FOR_NPM || undefined };
  const { stdout } = await promisify(execFile)(command, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

/** Packing rebuilds dist/, which other tests are using, so it happens in a copy. */
function copyOfProject(name) {
  const copy = join(scratch, name);
  const needed = ["package.json", "package-lock.json", "tsconfig.json", ".gitignore", "LICENSE"];
  for (const path of [...needed, "README.md", "docs", "examples", "scripts", "src"]) {
    fs.cpSync(join(root, path), join(copy, path), { recursive: true });
  }
  return copy;
}

async function projectThatInstalls(name, spec) {
  const folder = join(scratch, name);
  fs.mkdirSync(folder);
  fs.writeFileSync(join(folder, "package.json"), '{ "private": true }');
  await run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", spec);
  return folder;
}

/** Compiles the consumer as an ES module and as CommonJS, and runs both. */
async function expectConsumerToRun(folder) {
  const everyEntry = entries.map((entry, index) => `import * as entry${index} from "${entry}";`);
  fs.writeFileSync(join(folder, "entries.mts"), everyEntry.join("\n"));
  fs.writeFileSync(join(folder, "main.mts"), CONSUMER);
  fs.writeFileSync(join(folder, "main.cts"), CONSUMER);
  const typeRoots = [join(root, "node_modules/@types")];
  expect(await compile(folder, { typeRoots })).toMatchObject({ code: 0, stdout: "" });
  expect(fs.readFileSync(join(folder, "main.cjs"), "utf8")).toContain('require("jobwarden")');
  expect(await runNode(["main.mjs"], { cwd: folder })).toMatchObject(CONSUMER_RAN);
  expect(await runNode(["main.cjs"], { cwd: folder })).toMatchObject(CONSUMER_RAN);
}

beforeAll(async () => {
  scratch = fs.mkdtempSync(join(tmpdir(), "jobwarden-package-"));
  const copy = copyOfProject("to-pack");
  fs.symlinkSync(join(root, "node_modules"), join(copy, "node_modules"), "junction");
  await run(copy, "npm", "pack", "--pack-destination", scratch);
  tarball = join(scratch, `jobwarden-${manifest.version}.tgz`);
  consumer = await projectThatInstalls("from-tarball", tarball);
}, SLOW.timeout);

afterAll(() => fs.rmSync(scratch, { recursive: true, force: true }));

test("a strict consumer of the packed file compiles and runs, by import and by require", async () => {
  await expectConsumerToRun(consumer);
});

test.each(entries)("%s loads with no optional peer installed", async (entry) => {
  const installed = fs.readdirSync(join(consumer, "node_modules"));
  expect(installed.filter((name) => manifest.peerDependenciesMeta?.[name]?.optional)).toEqual([]);
  const script = `const required = require("${entry}");
    import("${entry}").then((imported) => {
      const names = Object.keys(imported);
      const differing = names.filter((name) => required[name] !== imported[name]);
      console.log(JSON.stringify({ names, differing }));
    });`;
  const loaded = await runNode(["--eval", script], { cwd: consumer });
  expect(loaded.code, loaded.stderr).toBe(0);
  const { names, differing } = JSON.parse(loaded.stdout);
  expect(names).not.toHaveLength(0);
  expect(differing).toEqual([]);
});

test("the package holds the build, the docs and the examples, and no more", () => {
  const held = fs.readdirSync(join(consumer, "node_modules/jobwarden"));
  expect(held.sort()).toEqual(["LICENSE", "README.md", "dist", "docs", "examples", "package.json"]);
});

test("publint finds no fault", async () => {
  const publint = join(root, "node_modules/.bin/publint");
  expect(await run(scratch, publint, "run", tarball, "--strict")).toContain("All good");
});

test("the types resolve for Node and for bundlers", async () => {
  const attw = join(root, "node_modules/.bin/attw");
  const check = (...flags) => run(scratch, attw, tarball, "--no-definitely-typed", ...flags);
  expect(await check("--exclude-entrypoints", "effect")).toContain("No problems found");
  // Effect itself is only an ES module.
  expect(await check("--entrypoints", "effect", "--profile", "esm-only")).toContain(
    "node16 (from ESM)",
  );
});

// npm installs every development dependency to run `prepare`, so this is opt-in. CI opts in.
test.runIf(process.env.TEST_GIT_INSTALL)(
  "an install from a git URL builds the package",
  async () => {
    const repository = copyOfProject("repository");
    // The build uses none of these, and installing them takes minutes.
    const unused = [
      "better-sqlite3",
      "vitest",
      "@biomejs/biome",
      "@arethetypeswrong/cli",
      "publint",
      "zod",
      "playwright-core",
      "express",
      "fastify",
      "fast-check",
      "@opentelemetry/sdk-trace-node",
      "sinon",
      "bluebird",
      "effect3",
      "kysely",
    ];
    const fields = unused.map((name) => `devDependencies.${name}`);
    await run(repository, "npm", "pkg", "delete", ...fields);
    const settings = ["user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"];
    await run(repository, "git", "init");
    await run(repository, "git", "add", ".");
    await run(repository, "git", ...settings.flatMap((one) => ["-c", one]), "commit", "-m", "Copy");
    const url = `git+${pathToFileURL(repository)}`;
    await expectConsumerToRun(await projectThatInstalls("from-git", url));
  },
);
