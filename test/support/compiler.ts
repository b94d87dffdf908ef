import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { root, runNode } from "./index.js";

/** Type-checks and compiles a folder in place, with the settings of a user's strict project. */
export function compile(folder, options = {}) {
  const compilerOptions = {
    target: "ES2023",
    lib: ["ES2023", "ESNext.Disposable"],
    module: "NodeNext",
    types: ["node"],
    strict: true,
    skipLibCheck: true,
    ...options,
  };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify({ compilerOptions }));
  const tsc = join(root, "node_modules/typescript/bin/tsc");
  return runNode([tsc, "--pretty", "false"], { cwd: folder, timeout: 110_000 });
}
