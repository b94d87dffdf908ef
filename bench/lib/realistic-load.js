// A load like an application's: jobs arrive at a steady rate and wait for I/O, a few fail once, and some have keys.
import assert from "node:assert/strict";
import { cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { range } from "./measure.js";

const JOBS = 2000;
const JOBS_PER_SECOND = 400;
const KEYS = 50;
export const LOAD_CONCURRENCY = 16;
/** Each side should try a job twice, this many milliseconds apart. */
export const LOAD_BACKOFF = 10;

/** One job in five has a key. Jobs with the same key must not overlap. */
const findKey = (n) => (n % 5 === 0 ? `key ${(n / 5) % KEYS}` : undefined);
const failsOnce = (n) => n % 20 === 7;
const ioTime = (n) => 1 + ((n * 7919) % 20);

function processCpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Includes the server's processes, so nothing else may run on the machine. */
function machineCpuMs() {
  return cpus().reduce((sum, { times }) => sum + times.user + times.sys + times.irq, 0);
}

/**
 * Runs the load. `start(handler)` starts the side's worker and returns `submit(n, key)`. With `hasServer`, the
 * CPU time is that of the whole machine.
 */
export async function realisticLoad(start, { hasServer = false } = {}) {
  const submitted = [];
  const waits = new Map();
  const finished = [];
  let allFinished;
  const done = new Promise((resolve) => {
    allFinished = resolve;
  });
  const submit = await start(async (n) => {
    const isFirstAttempt = !waits.has(n);
    if (isFirstAttempt) waits.set(n, performance.now() - submitted[n]);
    await sleep(ioTime(n));
    if (isFirstAttempt && failsOnce(n)) throw new Error("The service is busy");
    if (finished.push(n) === JOBS) allFinished();
    return n;
  });
  await sleep(200);

  const readCpu = hasServer ? machineCpuMs : processCpuMs;
  const cpuBefore = readCpu();
  const began = performance.now();
  for (const n of range(JOBS)) {
    const early = began + (n * 1000) / JOBS_PER_SECOND - performance.now();
    if (early > 0) await sleep(early);
    submitted[n] = performance.now();
    void submit(n, findKey(n));
  }
  await done;
  const cpu = readCpu() - cpuBefore;

  assert.deepEqual(
    finished.toSorted((a, b) => a - b),
    range(JOBS),
  );
  const sorted = [...waits.values()].sort((a, b) => a - b);
  return {
    "CPU for each job, µs": (1000 * cpu) / JOBS,
    "median wait, ms": sorted[JOBS >> 1],
    "99th percentile of the wait, ms": sorted[Math.ceil(JOBS * 0.99) - 1],
  };
}
