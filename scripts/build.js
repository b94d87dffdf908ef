// Builds dist/: the ES modules that Node runs, and in dist/cjs/ the types and a CommonJS copy.
import { execFileSync } from "node:child_process";
import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { buildSync } from "esbuild";
import { buildCommonJs } from "./build-commonjs.js";
import { folderOf, noticeOf } from "./packages.js";

function buildDashboardPage() {
  const ui = join("src", "dashboard", "ui");
  buildSync({
    entryPoints: { app: join(ui, "main.tsx"), icon: join(ui, "icon.svg") },
    outdir: "dist/dashboard/assets",
    bundle: true,
    minify: true,
    format: "esm",
    target: ["chrome123", "firefox120", "safari17.5"],
    loader: { ".svg": "copy" },
    footer: { js: ["preact", "uplot"].map(noticeOf).join("\n") },
  });
}

/** Replaces each embedded.js with the values that it exports. See src/base/embedded-files.ts. */
async function embedFiles() {
  for (const file of readdirSync("dist", { recursive: true })) {
    if (!file.endsWith("embedded.js")) continue;
    const path = join("dist", file);
    const lines = Object.entries(await import(pathToFileURL(path))).map(
      ([name, value]) => `export const ${name} = ${JSON.stringify(value, null, 2)};\n`,
    );
    writeFileSync(path, lines.join(""));
  }
}

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, [join(folderOf("typescript"), "bin", "tsc")], { stdio: "inherit" });
buildDashboardPage();
await embedFiles();
buildCommonJs();
