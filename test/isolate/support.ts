import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { createPool, isolate } from "jobwarden";
import { expect, onTestFinished } from "vitest";
import { tempFolder } from "../support/index.js";

export const MODES = ["thread", "process"] as const;
export const workUrl = new URL("fixtures/work.js", import.meta.url);

/** An isolate with a pool to call it through, its events, and the errors that reached `onError`. */
export function setUp(options, module: URL | string = workUrl) {
  const errors = [];
  const spawned = [];
  const reaped = [];
  const work = isolate(module, { size: 1, onError: (error) => errors.push(error), ...options });
  work.on("spawn", (event) => spawned.push(event));
  work.on("reap", (event) => reaped.push(event));
  onTestFinished(() => work.stop({ grace: 0 }));
  const pool = createPool({ size: 1000 });
  const submit = (name, input, jobOptions?) =>
    pool.asyncPerformMany([input], work.task(name), jobOptions)[0];
  return { work, pool, submit, errors, spawned, reaped };
}

export const tempFile = () => join(tempFolder(), "file");

export const linesOf = (file) =>
  existsSync(file) ? readFileSync(file, "utf8").split("\n").filter(Boolean) : [];

/** The fixture's handlers report progress once they are under way. */
export const underWay = (job) => expect.poll(() => job.progress).toBeGreaterThan(0);

/** An orphan that nobody has reaped yet has ended all the same. */
export function isRunning(pid) {
  try {
    process.kill(pid, 0);
    return !existsSync("/proc") || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}
