import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root, runNode, SLOW, tempFolder } from "./index.js";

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
  return runNode([tsc, "--pretty", "false"], { cwd: folder, ...SLOW });
}

/** Compiles one program that can import the built package and every development dependency. */
export function compileProgram(source) {
  const outer = tempFolder();
  const project = join(outer, "project");
  mkdirSync(join(project, "node_modules"), { recursive: true });
  symlinkSync(join(root, "node_modules"), join(outer, "node_modules"), "junction");
  symlinkSync(root, join(project, "node_modules/jobwarden"), "junction");
  writeFileSync(join(project, "package.json"), '{ "type": "module" }');
  writeFileSync(join(project, "index.ts"), source);
  return compile(project);
}

/** Declares `is<Expected>()(value)`, which compiles only if the value has exactly that type. */
export const TYPE_ASSERTIONS = `
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function is<Expected>(): <Actual>(value: Actual, ...same: Same<Actual, Expected> extends true ? [] : [never]) => void;`;
