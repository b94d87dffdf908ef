// Builds dist/cjs/, for loaders that cannot `require` an ES module, such as Jest's. Node itself never loads it:
// the `module-sync` condition in package.json gives `require` the ES modules.
//
// The declarations live there too. An ES module may import CommonJS types, but not the other way round, and a
// single set keeps the types of both kinds of importer the same.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, posix } from "node:path";
import { buildSync } from "esbuild";
import { noticeOf } from "./packages.js";

const manifest = JSON.parse(readFileSync("package.json", "utf8"));

/** These have no CommonJS build of their own, so the parts that jobwarden uses go into the bundle. */
const BUNDLED = ["effect", "p-queue", "p-timeout", "eventemitter3"];

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** The relative specifier by which the file `from` imports the file `to`. */
const specifier = (from, to) => `./${posix.relative(posix.dirname(from), to)}`;

/** One bundle holds all entries, so that they share their state. Each is evaluated when it is first required. */
function buildBundle(entries) {
  const loaders = entries.map(({ esm }) => `exports["${esm}"] = () => require("${esm}");`);
  const packages = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies });
  buildSync({
    stdin: { contents: loaders.join("\n"), resolveDir: "." },
    outfile: "dist/cjs/bundle.js",
    bundle: true,
    platform: "node",
    format: "cjs",
    external: packages.filter((name) => !BUNDLED.includes(name)),
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "bundleUrl" },
    banner: {
      js: '"use strict";\nconst bundleUrl = require("node:url").pathToFileURL(__filename).href;',
    },
    footer: { js: BUNDLED.map(noticeOf).join("\n") },
  });
  for (const { esm, cjs } of entries) {
    write(
      cjs,
      `module.exports = require("${specifier(cjs, "dist/cjs/bundle.js")}")["${esm}"]();\n`,
    );
  }
}

/** Writes the bundle, a file for each entry, and for each ES module entry a declaration that points here. */
export function buildCommonJs() {
  const entries = Object.values(manifest.exports)
    .filter((conditions) => conditions.require)
    .map((conditions) => ({ esm: conditions.import, cjs: conditions.require.default }));
  buildBundle(entries);
  for (const { esm, cjs } of entries) {
    write(esm.replace(/js$/, "d.ts"), `export * from "${specifier(esm, cjs)}";\n`);
  }
  write("dist/cjs/package.json", '{ "type": "commonjs" }\n');
  // Its types import Effect's, which only an ES module can.
  write("dist/cjs/effect/package.json", '{ "type": "module" }\n');
}
