import { spawn } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { createQueue } from "jobwarden/queue";
import { expect, onTestFinished } from "vitest";
import { runProgram } from "../../src/cli/program.js";
import { root, tempFolder } from "../support/index.js";

export const bin = join(root, JSON.parse(readFileSync(join(root, "package.json"))).bin.jobwarden);

/** The environment without the developer's own store, and without the signs of npm and Vitest. */
export const cleanEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(JOBWARDEN_|npm_|VITEST|NODE_ENV)/.test(name)),
);

const wordsOf = (args) => (typeof args === "string" ? args.split(" ") : args);

export const jsonLines = (text) =>
  text
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));

/** An empty folder with a store's URL, and the ways to run the command on it. */
export function project(files = {}) {
  const folder = tempFolder();
  const store = `sqlite:${join(folder, "jobs.db")}`;
  const path = (name) => join(folder, name);
  for (const [name, text] of Object.entries(files)) writeFileSync(path(name), text);

  /** Runs the program in this process. `result` fills up while it runs. */
  function begin(args, { input = "", env = {}, terminal = {} } = {}) {
    const result = { stdout: "", stderr: "" };
    const output = (name) => ({
      ...terminal,
      write: (text) => {
        result[name] += text;
      },
    });
    const ended = runProgram(wordsOf(args), {
      stdin: Readable.from([Buffer.from(input)]),
      env: { JOBWARDEN_STORE: store, ...env },
      stdout: output("stdout"),
      stderr: output("stderr"),
    }).then((code) => ({ code, ...result }));
    return { result, ended };
  }

  /** Starts the built command as a process. */
  function start(args, env = {}) {
    const child = spawn(process.execPath, ["--no-warnings", bin, ...wordsOf(args)], {
      cwd: folder,
      env: { ...cleanEnv, JOBWARDEN_STORE: store, ...env },
    });
    onTestFinished(() => void child.kill("SIGKILL"));
    const result = { stdout: "", stderr: "" };
    for (const name of ["stdout", "stderr"]) {
      child[name].setEncoding("utf8").on("data", (text) => {
        result[name] += text;
      });
    }
    const ended = new Promise((resolve) =>
      child.on("close", (code, signal) => resolve({ code: code ?? signal, ...result })),
    );
    const prints = (text) => expect.poll(() => result.stdout + result.stderr).toContain(text);
    return { child, result, ended, prints };
  }

  const run = (args, options) => begin(args, options).ended;

  async function json(args, options) {
    const { code, stdout, stderr } = await run([...wordsOf(args), "--json"], options);
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    return JSON.parse(stdout);
  }

  async function open(options = {}) {
    const queue = await createQueue({ store, ...options });
    onTestFinished(() => queue.close({ grace: 0 }));
    return queue;
  }

  return { folder, store, path, begin, run, json, start, open };
}
