// Compiles src/ to dist/ and copies the files that the compiler does not know.
import { execFileSync } from "node:child_process";
import { cpSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";

const typescript = dirname(createRequire(import.meta.url).resolve("typescript/package.json"));

rmSync("dist", { recursive: true, force: true });
execFileSync(process.execPath, [join(typescript, "bin", "tsc")], { stdio: "inherit" });
cpSync("src", "dist", { recursive: true, filter: (path) => !/(\.ts|tsconfig\.json)$/.test(path) });
