// Runs random histories (sequences of actions) against a whole application, and checks the
// invariants that must hold in all of them. MODEL_SEED sets the seed and MODEL_RUNS the number of
// histories. MODEL_COUNTS=1 prints how many histories reached each situation in situations.ts.
import { fileURLToPath } from "node:url";
import fc from "fast-check";
import { expect, test } from "vitest";
import { runNode } from "../support/index.js";
import { runHistory } from "./application.js";
import { inProcessHistories, threadHistories } from "./histories.js";
import { IN_PROCESS_SITUATIONS, THREAD_SITUATIONS } from "./situations.js";

const DEFAULT_RUNS = 1000;
const seed = Number(process.env.MODEL_SEED ?? 1);
const runs = Number(process.env.MODEL_RUNS ?? DEFAULT_RUNS);
const timeout = 60_000 + runs * 100;
/** A history that hangs takes seconds to fail, so shrinking it could outlast the test. */
const MAX_SHRINK_MS = 30_000;

/** Fails if a history violates an invariant. Returns the situations that no history reached. */
async function findUnreachedSituations(histories, numRuns, situations) {
  const counts = new Map(situations.map((situation) => [situation, 0]));
  let shrinkUntil = Number.POSITIVE_INFINITY;
  const checkInvariants = async (history) => {
    if (Date.now() > shrinkUntil) return;
    const { violations, situations: reached } = await runHistory(history);
    for (const situation of reached) counts.set(situation, (counts.get(situation) ?? 0) + 1);
    if (violations.length > 0) shrinkUntil = Math.min(shrinkUntil, Date.now() + MAX_SHRINK_MS);
    expect(violations, violations.join("\n")).toEqual([]);
  };
  await fc.assert(fc.asyncProperty(histories, checkInvariants), { seed, numRuns });
  if (process.env.MODEL_COUNTS) console.table(Object.fromEntries(counts));
  // The rarest situations arise a few times in 1,000 histories, so another seed needs more runs.
  const isLongEnough = runs >= (seed === 1 ? DEFAULT_RUNS : 5 * DEFAULT_RUNS);
  return situations.filter((situation) => isLongEnough && counts.get(situation) === 0);
}

test("whatever is done to an application, waits settle, losses are reported and limits hold", {
  timeout,
}, async () => {
  const unreached = await findUnreachedSituations(inProcessHistories, runs, IN_PROCESS_SITUATIONS);
  expect(unreached, "situations that no history reached").toEqual([]);
});

test("the same holds when its handlers call threads", { timeout }, async () => {
  const unreached = await findUnreachedSituations(
    threadHistories,
    Math.ceil(runs / 50),
    THREAD_SITUATIONS,
  );
  expect(unreached, "situations that no history reached").toEqual([]);
});

test("a process that has been through such histories exits by itself", async () => {
  const script = fileURLToPath(new URL("in-own-process.ts", import.meta.url));
  const { code, stdout, stderr } = await runNode([
    "--import",
    "tsx",
    script,
    `${seed + 1}`,
    "60",
    "3",
  ]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(JSON.parse(stdout)).toEqual({ histories: 63, violations: [] });
});
