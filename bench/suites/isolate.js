import assert from "node:assert/strict";
import { burn } from "../lib/isolate-work.js";
import { perSecond, range } from "../lib/measure.js";

const THREADS = 2;
const TINY_CALLS = 50_000;
const workUrl = new URL("../lib/isolate-work.js", import.meta.url);

/** Finds how many rounds of `burn` take a millisecond, once for all contenders. */
export function setUp() {
  const rounds = 20_000_000;
  const times = range(5).map((id) => {
    const start = performance.now();
    burn({ id, rounds });
    return performance.now() - start;
  });
  return { setting: { roundsPerMs: Math.round(rounds / Math.min(...times)) } };
}

// Each of these takes an export's name and returns a function that runs it on all inputs at once.

async function ourTask(name) {
  const { isolate } = await import("../../dist/index.js");
  return isolate(workUrl, { size: THREADS }).task(name);
}

async function ourPool(name) {
  const pool = (await import("../../dist/index.js")).createPool({ size: 1000 });
  return [pool, await ourTask(name)];
}

async function ourMap(name) {
  const [pool, task] = await ourPool(name);
  return (inputs) => pool.map(inputs, task);
}

async function ourHandles(name) {
  const [pool, task] = await ourPool(name);
  return (inputs) =>
    Promise.all(inputs.map((input) => pool.asyncPerform((ctx) => task(input, ctx))));
}

async function ourDirect(name) {
  const task = await ourTask(name);
  return (inputs) => Promise.all(inputs.map((input) => task(input)));
}

function peer(library, concurrentTasksPerWorker = 1) {
  return async (name) => {
    const { default: Pool } = await import(library);
    const threads = { minThreads: THREADS, maxThreads: THREADS, concurrentTasksPerWorker };
    const pool = new Pool({ filename: workUrl.href, name, ...threads });
    return (inputs) => Promise.all(inputs.map((input) => pool.run(input)));
  };
}

/** Times one kind of work for every contender, after their threads have started and warmed up. */
function contenders(starters, name, { warmUp, inputsFor, check }) {
  const measure = (start) => async (setting) => {
    const run = await start(name);
    await run(warmUp);
    for (const until = performance.now() + 500; performance.now() < until; ) await run(warmUp);
    const inputs = inputsFor(setting);
    return perSecond(
      inputs.length,
      () => run(inputs),
      (results) => check(results, inputs),
    );
  };
  return Object.fromEntries(Object.entries(starters).map(([who, start]) => [who, measure(start)]));
}

const best = (medians, library) =>
  Math.max(
    ...Object.keys(medians)
      .filter((who) => who.startsWith(library))
      .map((who) => medians[who]),
  );

function tiny(title, name, expected) {
  const pairs = (count) => range(count).map((a) => ({ a, b: 1 }));
  const starters = {
    "jobwarden, pool.map": ourMap,
    "jobwarden, a handle per job": ourHandles,
    "jobwarden, direct calls": ourDirect,
    Piscina: peer("piscina"),
    "Piscina, 64 tasks per worker": peer("piscina", 64),
    tinypool: peer("tinypool"),
    "tinypool, 64 tasks per worker": peer("tinypool", 64),
  };
  return {
    title,
    unit: "calls/s",
    contenders: contenders(starters, name, {
      warmUp: pairs(1000),
      inputsFor: () => pairs(TINY_CALLS),
      check: (results) =>
        assert.deepEqual(
          results,
          range(TINY_CALLS).map((a) => expected(a + 1)),
        ),
    }),
    ratios: Object.fromEntries(
      ["Piscina", "tinypool"].map((library) => [
        `times ${library} at its best`,
        (m) => m["jobwarden, pool.map"] / best(m, library),
      ]),
    ),
  };
}

function heavy(title, lengths) {
  const starters = {
    jobwarden: ourMap,
    Piscina: peer("piscina"),
    "Piscina, 2 tasks per worker": peer("piscina", 2),
  };
  return {
    title,
    unit: "jobs/s",
    contenders: contenders(starters, "burn", {
      warmUp: range(100).map((id) => ({ id, rounds: 10_000 })),
      inputsFor: ({ roundsPerMs }) => lengths.map((ms, id) => ({ id, rounds: ms * roundsPerMs })),
      check(results, inputs) {
        assert.deepEqual(
          results.map(({ id }) => id),
          range(inputs.length),
        );
        assert.deepEqual(results.slice(-3), inputs.slice(-3).map(burn));
      },
    }),
    ratios: { "times Piscina at its best": (m) => m.jobwarden / best(m, "Piscina") },
  };
}

export const tables = [
  tiny("Tiny calls that return a number", "add", (sum) => sum),
  tiny("Tiny calls that return an object", "addToObject", (sum) => ({ sum })),
  heavy(
    "10 ms jobs",
    range(200).map(() => 10),
  ),
  // The long jobs come in pairs, which a batch would put on the same thread.
  heavy(
    "1 ms and 200 ms jobs",
    range(600).map((id) => (id % 200 === 100 || id % 200 === 101 ? 200 : 1)),
  ),
];
