import { execFileSync } from "node:child_process";
import * as fs from "node:fs";
import { join } from "node:path";
import { root } from "../support/index.js";

const here = join(root, "test/integrations");
const modules = join(here, "node_modules");

function run(cwd, command, ...args) {
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: process.env.CERTS_FOR_NPM || undefined };
  execFileSync(command, args, { cwd, env, stdio: ["ignore", "ignore", "inherit"] });
}

function installLibraries() {
  const modified = (path) => fs.statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  const installedAt = modified(join(modules, ".package-lock.json"));
  if (installedAt >= modified(join(here, "package-lock.json"))) return;
  console.warn("Installing the libraries of test/integrations. That takes a few minutes, once.");
  run(here, "npm", "ci", "--no-audit", "--no-fund", "--loglevel=error");
}

/** Packs the current build. It works in a copy, where npm finds no `prepare` script to build it again. */
function installPackedPackage() {
  const copy = fs.mkdtempSync(join(modules, ".packing-"));
  const { scripts: _, ...manifest } = JSON.parse(fs.readFileSync(join(root, "package.json")));
  fs.writeFileSync(join(copy, "package.json"), JSON.stringify(manifest));
  for (const path of manifest.files)
    fs.cpSync(join(root, path), join(copy, path), { recursive: true });
  run(copy, "npm", "pack", "--loglevel=error");
  run(copy, "tar", "-xzf", `jobwarden-${manifest.version}.tgz`);
  fs.rmSync(join(modules, "jobwarden"), { recursive: true, force: true });
  fs.renameSync(join(copy, "package"), join(modules, "jobwarden"));
  fs.rmSync(copy, { recursive: true });
  // npm would install this one here too, since Prisma has put version 3 at the top.
  fs.mkdirSync(join(modules, "jobwarden/node_modules"));
  fs.symlinkSync(
    join(root, "node_modules/effect"),
    join(modules, "jobwarden/node_modules/effect"),
    "junction",
  );
}

/** Runs once before the tests in this folder, which import the packed package as an application would. */
export default function setUp() {
  installLibraries();
  installPackedPackage();
}
