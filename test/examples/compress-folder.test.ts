import { createHash, randomBytes } from "node:crypto";
import {
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, test, vi } from "vitest";
import { range, SLOW, tempFolder } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

const compress = (...folders) => launch([...example("compress-folder"), ...folders]);
const gzipsIn = (target) =>
  readdirSync(target, { recursive: true }).filter((path) => path.endsWith(".gz"));

function manifestOf(target) {
  const lines = readFileSync(join(target, "manifest.jsonl"), "utf8").split("\n");
  return lines.filter(Boolean).map((line) => JSON.parse(line));
}

test("every file is compressed and listed, but not links or a target inside the source", async () => {
  const source = tempFolder();
  const target = join(source, "out");
  mkdirSync(join(source, "deep er"));
  const paths = range(130).map((n) => (n % 2 ? `deep er/${n}` : `${n}`));
  for (const [n, path] of paths.entries()) writeFileSync(join(source, path), path.repeat(n));
  symlinkSync(".", join(source, "loop"));
  const { code, stdout, stderr } = await compress(source, target).ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toMatch(/^Files: 130\. .*\nBottleneck: \w+\.\n$/);
  const entries = manifestOf(target);
  expect(entries.map(({ path }) => path).sort()).toEqual(paths.sort());
  for (const { path, ...figures } of entries) {
    const content = readFileSync(join(source, path));
    const gzipped = readFileSync(join(target, `${path}.gz`));
    const sha256 = createHash("sha256").update(content).digest("hex");
    expect(gunzipSync(gzipped), path).toEqual(content);
    expect(figures).toEqual({ bytes: content.length, gzipBytes: gzipped.length, sha256 });
  }
});

test("a file that cannot be read is skipped, and the exit code says so", async () => {
  const [source, target] = [tempFolder(), join(tempFolder(), "out")];
  for (const name of ["small", "huge"]) writeFileSync(join(source, name), "text");
  // Sparse, and larger than any buffer.
  truncateSync(join(source, "huge"), 2 ** 37);
  const { code, stderr } = await compress(source, target).ended;
  expect(stderr).toMatch(/^Skipped huge\. Stage "read" failed: .*\n$/);
  expect(code).toBe(1);
  expect(gzipsIn(target)).toEqual(["small.gz"]);
});

test("after Ctrl-C the manifest lists exactly what was written", async () => {
  const [source, target] = [tempFolder(), join(tempFolder(), "out")];
  writeFileSync(join(source, "first"), randomBytes(2 ** 20));
  for (const n of range(2000)) linkSync(join(source, "first"), join(source, `${n}`));
  const run = compress(source, target);
  await expect.poll(() => existsSync(target)).toBe(true);
  await expect.poll(() => gzipsIn(target)).not.toHaveLength(0);
  run.child.kill("SIGINT");
  expect(await run.ended).toMatchObject({ code: 130, stderr: "Interrupted.\n" });
  const listed = manifestOf(target).map(({ path }) => `${path}.gz`);
  expect(listed.sort()).toEqual(gzipsIn(target).sort());
});

test("a target that exists is refused", async () => {
  const { code, stderr } = await compress(tempFolder(), tempFolder()).ended;
  expect(code).toBe(2);
  expect(stderr).toContain("exists already");
});
