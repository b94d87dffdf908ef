import { cpSync, mkdirSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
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
