import { copyFileSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { root } from "../support/index.js";
import { copyFixture, run, tool } from "./support.js";

const OLDEST = [tool("tsc")];
const NEWEST = [process.execPath, join(root, "node_modules/typescript/bin/tsc")];

function compile(compiler, cwd, options, files) {
  const compilerOptions = {
    strict: true,
    noEmit: true,
    listFiles: true,
    target: "ES2022",
    lib: ["ES2022"],
    types: ["node"],
    ...options,
  };
  writeFileSync(join(cwd, "tsconfig.json"), JSON.stringify({ compilerOptions, files }));
  return run(cwd, compiler);
}

const errorsOf = ({ output }) => output.split("\n").filter((line) => /error TS/.test(line));

describe.each([
  ["5.4", OLDEST, "commonjs", "node10"],
  ["5.4", OLDEST, "node16", "node16"],
  ["5.4", OLDEST, "nodenext", "nodenext"],
  ["5.4", OLDEST, "esnext", "bundler"],
  ["7", NEWEST, "nodenext", "nodenext"],
  ["7", NEWEST, "esnext", "bundler"],
])("TypeScript %s", (_, compiler, module, moduleResolution) => {
  test(`checks every entry under ${moduleResolution} without skipLibCheck, and reads no types of Effect or a driver`, async () => {
    const cwd = copyFixture("types");
    copyFileSync(join(cwd, "main.ts"), join(cwd, "module.mts"));
    const compiled = await compile(compiler, cwd, { module, moduleResolution }, [
      "main.ts",
      "module.mts",
    ]);
    expect(errorsOf(compiled)).toEqual([]);
    const packages = new Set(
      compiled.output.match(/(?<=node_modules\/)(@[\w-]+\/)?[\w-]+(?!.*node_modules)/g),
    );
    // The compiler reads its own library, and @types/node finds the package "buffer" if it is installed.
    const isOurs = (name) => !name.includes("typescript") && name !== "buffer";
    expect([...packages].filter(isOurs).sort()).toEqual([
      "@standard-schema/spec",
      "@types/node",
      "jobwarden",
      "undici-types",
    ]);
  });
});

test("TypeScript 5.4 infers the types of tasks as the newest does", async () => {
  const cwd = copyFixture("types");
  copyFileSync(join(root, "test/queue/fixtures/types.ts"), join(cwd, "tasks.ts"));
  writeFileSync(join(cwd, "package.json"), '{ "type": "module" }');
  // Without this link, "effect" would be the version 3 that Prisma installs.
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(join(root, "node_modules/effect"), join(cwd, "node_modules/effect"), "junction");
  const options = { module: "nodenext", skipLibCheck: true, lib: ["ESNext"] };
  expect(errorsOf(await compile(OLDEST, cwd, options, ["tasks.ts"]))).toEqual([]);
});
