import { cpSync, mkdirSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
import { readPage } from "../docs/page.js";
import { root, tempFolder } from "../support/index.js";
import { QUEUE_OUTPUT, storeUrls } from "./application.js";
import { copyFixture, here, run } from "./support.js";

const link = (from, folder, name) => {
  mkdirSync(join(folder, "node_modules", name, ".."), { recursive: true });
  symlinkSync(join(from, "node_modules", name), join(folder, "node_modules", name), "junction");
};

describe.each([
  ["esm", "out.mjs"],
  ["cjs", "out.cjs"],
])("a program bundled as %s", (format, file) => {
  const settings = { bundle: true, minify: true, platform: "node", format, logLevel: "silent" };

  test("is one file under 1.5 MB, and runs on every store with only the SQLite driver beside it", async () => {
    const target = tempFolder();
    const { warnings } = await build({
      ...settings,
      entryPoints: [join(copyFixture("application"), "queue.mjs")],
      outfile: join(target, file),
      external: ["better-sqlite3"],
    });
    expect(warnings).toEqual([]);
    expect(statSync(join(target, file)).size).toBeLessThan(1_500_000);
    link(root, target, "better-sqlite3");
    for (const url of storeUrls()) {
      expect(await run(target, [process.execPath, file, url])).toMatchObject({
        code: 0,
        output: QUEUE_OUTPUT,
      });
    }
  });

  test("builds with no driver installed, and says which one a store needs", async () => {
    const folder = tempFolder();
    cpSync(join(here, "fixtures/application"), folder, { recursive: true });
    cpSync(join(here, "node_modules/jobwarden"), join(folder, "node_modules/jobwarden"), {
      recursive: true,
    });
    for (const name of ["effect", "hono", "@hono/node-server", "p-queue"]) link(root, folder, name);
    await build({
      ...settings,
      entryPoints: [join(folder, "queue.mjs")],
      outfile: join(folder, file),
    });
    const runOn = (url) => run(folder, [process.execPath, file, url]);
    expect(await runOn("memory:")).toMatchObject({ code: 0, output: QUEUE_OUTPUT });
    expect((await runOn("postgres://127.0.0.1:1/app")).output).toContain("Run: npm install pg");
    expect((await runOn("redis://127.0.0.1:1")).output).toContain("Run: npm install ioredis");
  });
});

test.each([true, false])(
  "an ES bundle that imports pg itself needs the documented banner (minify: %s)",
  async (minify) => {
    const [, banner] = /--banner:js="(.*)"/.exec(readPage("docs/reference/frameworks.md"));
    const target = tempFolder();
    link(root, target, "better-sqlite3");
    const settings = {
      bundle: true,
      minify,
      platform: "node",
      format: "esm",
      entryPoints: [join(copyFixture("application"), "own-pg.mjs")],
      outfile: join(target, "out.mjs"),
      external: ["better-sqlite3"],
    };
    const runOn = (url) => run(target, [process.execPath, "out.mjs", url]);

    await build(settings);
    expect((await runOn("memory:")).output).toContain('Dynamic require of "events"');

    await build({ ...settings, banner: { js: banner } });
    for (const url of storeUrls()) {
      expect(await runOn(url)).toMatchObject({ code: 0, output: QUEUE_OUTPUT });
    }
  },
);
