// Runs the code in README.md, docs/ and the doc comments of src/ against dist/.
// One page: DOCS_ONLY=part-of-its-name.
//   ```ts               a program: it must type-check and exit by itself with code 0
//   ```ts run=vitest    the same, as a test file that Vitest runs
//   ```ts file=work.ts  written beside each of the page's programs (any language will do)
//   ```ts from=PATH     an excerpt of a file that another test runs: it must be in that file
//   ```text output      right after a program: what it must print
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { brokenLinks, codeOf, findExampleFiles, findPages, readPage } from "./docs/page.js";
import { compile } from "./support/compiler.js";
import { root, runNode, SLOW } from "./support/index.js";
import { startPostgres } from "./support/servers/postgres.js";
import { startRedis } from "./support/servers/redis.js";

/**
 * A program that mentions `process.env.NAME` gets the URL of a server of its own from the function
 * under that name, which resolves to `{ url, stop }`. Null: no page may use that variable.
 */
const servers = { DATABASE_URL: startPostgres, REDIS_URL: startRedis };

vi.setConfig({ maxConcurrency: 2 });

const VITEST = join(root, "node_modules/vitest/vitest.mjs");
const VITEST_CONFIG = 'export default { test: { include: ["program.js"] } };';

const only = process.env.DOCS_ONLY ?? "";
const pages = [...findPages(), ...findExampleFiles()]
  .filter((path) => path.includes(only))
  .map((path) => ({ path, markdown: readPage(path), ...codeOf(readPage(path)) }));
if (pages.length === 0) throw new Error(`No page has "${only}" in its name`);

const folderOf = (page, program) => `${page.path}/${program.line}/`;

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** Padded so that the compiler's errors carry the page's line numbers. */
const atItsLine = ({ line, source }) => "\n".repeat(line) + source;

describe("the programs in the docs", () => {
  let outer;
  let project;
  let typeErrors;

  beforeAll(async () => {
    // Two levels of node_modules: the inner has jobwarden, the outer every development dependency.
    outer = mkdtempSync(join(tmpdir(), "jobwarden-docs-"));
    project = join(outer, "project");
    mkdirSync(join(project, "node_modules"), { recursive: true });
    symlinkSync(join(root, "node_modules"), join(outer, "node_modules"), "junction");
    symlinkSync(root, join(project, "node_modules/jobwarden"), "junction");
    write(join(project, "package.json"), '{ "type": "module" }');
    write(join(project, "index.ts"), 'import "jobwarden";');
    for (const page of pages) {
      for (const program of page.programs) {
        const folder = join(project, folderOf(page, program));
        write(join(folder, "program.ts"), atItsLine(program));
        for (const file of page.files) {
          write(join(folder, file.name), file.name.endsWith(".ts") ? atItsLine(file) : file.source);
        }
      }
    }
    const { code, stdout, stderr } = await compile(project);
    typeErrors = stdout.split(/\n(?=\S)/).filter(Boolean);
    const ofNoPage = typeErrors.filter((error) => !/^\S+\.(md|ts)\//.test(error));
    if (ofNoPage.length > 0 || (code !== 0 && typeErrors.length === 0)) {
      throw new Error(`The compiler ended with ${code}. Is dist/ built?\n${stdout}${stderr}`);
    }
  }, SLOW.timeout);

  afterAll(() => rmSync(outer, { recursive: true, force: true }));

  test("import the built package", async () => {
    expect(await runNode(["index.js"], { cwd: project })).toMatchObject({ code: 0, stderr: "" });
  });

  for (const page of pages) {
    for (const program of page.programs) {
      const title = `${page.path}:${program.line} type-checks, runs and prints what the page says`;
      test.concurrent(title, SLOW, async ({ expect, onTestFinished }) => {
        const folder = folderOf(page, program);
        expect(typeErrors.filter((error) => error.startsWith(folder))).toEqual([]);

        const sources = [program, ...page.files].map(({ source }) => source).join("\n");
        const env = { ...process.env, NO_COLOR: "1", FORCE_COLOR: undefined };
        for (const [name, start] of Object.entries(servers)) {
          // Never inherited: it could be the developer's own database.
          env[name] = undefined;
          if (!sources.includes(`process.env.${name}`)) continue;
          if (!start) throw new Error(`test/docs.test.ts has no server for ${name}`);
          const server = await start();
          onTestFinished(() => server.stop());
          env[name] = server.url;
        }

        const cwd = join(project, folder);
        if (program.isVitest) write(join(cwd, "vitest.config.js"), VITEST_CONFIG);
        const runsTests = program.isVitest || program.source.includes("jobwarden/testing");
        const run = await runNode(program.isVitest ? [VITEST, "run"] : ["program.js"], {
          cwd,
          env,
          ...(runsTests && SLOW),
        });
        expect(run.code, run.stdout + run.stderr).toBe(0);
        if (program.output !== undefined) expect(run.stdout).toBe(program.output);
      });
    }
  }
});

describe.each(pages)("$path", ({ path, markdown, unrun }) => {
  test("has no code that escapes being run", () => {
    expect(unrun).toEqual([]);
  });

  test("links only to files and headings that exist", () => {
    expect(brokenLinks(path, markdown)).toEqual([]);
  });
});
