import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { codeOf, readPage } from "../docs/page.js";
import { root, SLOW } from "../support/index.js";
import { bin, cleanEnv, project } from "./support.js";

const page = readPage("docs/operating/cli.md");

test("the shell examples run in order, and print what their comments say", SLOW, async () => {
  const files = codeOf(page).files.map(({ name, source }) => [name, source]);
  const { folder, path } = project(Object.fromEntries(files));
  mkdirSync(path("node_modules"));
  symlinkSync(join(root, "node_modules/tsx"), path("node_modules/tsx"), "junction");
  const launcher = `#!/bin/sh\nexec "${process.execPath}" "${bin}" "$@"\n`;
  writeFileSync(path("jobwarden"), launcher, { mode: 0o755 });

  const examples = [...page.matchAll(/^```sh\n(.*?)^```/gms)].map(([, code]) => code).join("");
  const script = `set -e -o pipefail\ntrap 'kill $(jobs -p); wait' EXIT\n${examples}`;
  const shell = spawn("bash", ["-c", script], {
    cwd: folder,
    detached: true,
    env: { ...cleanEnv, PATH: `${folder}:${process.env.PATH}` },
  });
  onTestFinished(() => void (shell.exitCode === null && process.kill(-shell.pid, "SIGKILL")));
  const [[code], stdout, stderr] = await Promise.all([
    once(shell, "close"),
    text(shell.stdout),
    text(shell.stderr),
  ]);

  expect(code, stderr).toBe(0);
  const promised = [...examples.matchAll(/# prints (.*)/g)].map(([, line]) => line);
  expect(promised.length).toBeGreaterThan(0);
  expect(stdout.split("\n")).toEqual(expect.arrayContaining(promised));
});

test("the page names every flag of worker and enqueue", async () => {
  const { run } = project();
  const help = (await run("worker --help")).stdout + (await run("enqueue --help")).stdout;
  const flags = new Set(help.match(/--[a-z-]+/g));
  expect([...flags].filter((flag) => !page.includes(flag))).toEqual(["--help", "--version"]);
});
