import { cpSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
import { root, runNode, tempFolder } from "../support/index.js";
import { MODES, setUp } from "./support.js";

const typed = "export const double = (n: number): number => n * 2;";
/** Beyond type stripping: an enum, and an import that names a .ts file as .js. */
const FULL_TYPESCRIPT = {
  "factor.ts": "export enum Factor { Two = 2 }",
  "work.ts": `import { Factor } from "./factor.js";
    export const double = (n: number): number => n * Factor.Two;`,
};

const main = (module) => `
  import { isolate } from "jobwarden";
  const run = (mode) => isolate(new URL("${module}", import.meta.url), { mode }).task("double")(21);
  const calls = ["thread", "process"].map((mode) => run(mode).catch((error) => error.message));
  Promise.all(calls).then((results) => console.log(results.join("\\n")));
`;

/** An application in a path with spaces. It has a copy of jobwarden and sees none of our tools. */
function application(files, type = "module") {
  const folder = join(tempFolder(), "my app #1");
  const installed = join(folder, "node_modules", "jobwarden");
  mkdirSync(installed, { recursive: true });
  for (const name of ["dist", "package.json"]) {
    cpSync(join(root, name), join(installed, name), { recursive: true });
  }
  symlinkSync(join(root, "node_modules", "p-queue"), join(folder, "node_modules", "p-queue"));
  const all = { "package.json": JSON.stringify({ type }), ...files };
  for (const [name, text] of Object.entries(all)) writeFileSync(join(folder, name), text);
  return folder;
}

async function output(folder, ...args) {
  const { code, stdout, stderr } = await runNode(args, { cwd: folder, env: {} });
  expect(code, stderr).toBe(0);
  return stdout.trim().split("\n");
}

describe.each(MODES)("in a %s", (mode) => {
  test("a TypeScript module runs under Vitest", async () => {
    const { work } = setUp({ mode }, join(application(FULL_TYPESCRIPT), "work.ts"));
    expect(await work.task("double")(21)).toBe(42);
  });

  test("compiled CommonJS runs, whether or not Node can see its exports by name", async () => {
    const folder = application({
      "work.cjs": `const api = { double: (n) => n * 2, default: (n) => n + 1 };
        module.exports = Object.defineProperty(api, "__esModule", { value: true });`,
    });
    const { work } = setUp({ mode }, join(folder, "work.cjs"));
    expect(await work.task("double")(21)).toBe(42);
    expect(await work.task("default")(1)).toBe(2);
  });

  test("a handler and the init hook may return Effects", async () => {
    const { work } = setUp(
      { mode, init: "setUp" },
      new URL("fixtures/effects.js", import.meta.url),
    );
    expect(await work.task("scale")(21)).toBe(42);
  });
});

test("compiled ESM runs from a path with spaces", async () => {
  const files = { "main.js": main("./work.js"), "work.js": "export const double = (n) => n * 2" };
  expect(await output(application(files), "main.js")).toEqual(["42", "42"]);
});

test.each(["module", "commonjs"])(
  "under tsx, work.js means work.ts in a package of type %s",
  async (type) => {
    const folder = application({ ...FULL_TYPESCRIPT, "main.mts": main("./work.js") }, type);
    const tsx = join(root, "node_modules", "tsx", "dist", "cli.mjs");
    expect(await output(folder, tsx, "main.mts")).toEqual(["42", "42"]);
  },
);

test("a TypeScript module runs under node --import tsx", async () => {
  const folder = application({ ...FULL_TYPESCRIPT, "main.ts": main("./work.ts") });
  symlinkSync(join(root, "node_modules", "tsx"), join(folder, "node_modules", "tsx"));
  expect(await output(folder, "--import", "tsx", "main.ts")).toEqual(["42", "42"]);
});

test("without tsx, Node strips the types if it can; otherwise the error names the file and the remedy", async () => {
  const folder = application({ "work.ts": typed, "main.js": main("./work.ts") });
  const remedy = expect.stringMatching(/cannot load .*work\.ts.*Install tsx/);
  const expected = process.features.typescript ? "42" : remedy;
  expect(await output(folder, "main.js")).toEqual([expected, expected]);
});

describe("an application bundled with esbuild", () => {
  async function bundled(entryPoints, external) {
    const folder = application({ ...FULL_TYPESCRIPT, "main.ts": main("./work.js") });
    const settings = { bundle: true, platform: "node", format: "esm", outdir: "out" } as const;
    await build({ ...settings, absWorkingDir: folder, entryPoints, external });
    return output(folder, "out/main.js");
  }

  test("runs when it follows the recipe", async () => {
    expect(await bundled(["main.ts", "work.ts"], ["jobwarden"])).toEqual(["42", "42"]);
  });

  test("is told to make the module an entry point", async () => {
    const hint = expect.stringMatching(/cannot find .*work\.js.*entry point/);
    expect(await bundled(["main.ts"], ["jobwarden"])).toEqual([hint, hint]);
  });

  test("is told to leave jobwarden out of the bundle", async () => {
    const hint = expect.stringContaining("--external:jobwarden");
    expect(await bundled(["main.ts", "work.ts"], ["effect"])).toEqual([hint, hint]);
  });
});
