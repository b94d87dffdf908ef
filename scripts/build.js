// Compiles src/ to dist/, copies the files that the compiler does not know, and bundles the dashboard.
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { buildSync } from "esbuild";

const UI = join("src", "dashboard", "ui");

const folderOf = (name) => dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));
const noticeOf = (name) => `/*! ${name}\n${readFileSync(join(folderOf(name), "LICENSE"))}*/`;

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, [join(folderOf("typescript"), "bin", "tsc")], { stdio: "inherit" });
cpSync("src", "dist", {
  recursive: true,
  filter: (path) => path !== UI && !/(\.ts|tsconfig\.json)$/.test(path),
});
buildSync({
  entryPoints: { app: join(UI, "main.tsx"), icon: join(UI, "icon.svg") },
  outdir: "dist/dashboard/assets",
  bundle: true,
  minify: true,
  format: "esm",
  target: ["chrome123", "firefox120", "safari17.5"],
  loader: { ".svg": "copy" },
  footer: { js: ["preact", "uplot"].map(noticeOf).join("\n") },
});
