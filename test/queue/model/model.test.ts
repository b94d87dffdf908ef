// Runs random histories (sequences of actions) against a queue, and checks its invariants against
// what a user can observe: the results of calls, the arguments of handlers, events and metrics.
// MODEL_RUNS=5000 runs more histories. MODEL_SEED=17 replays that history or, with MODEL_RUNS,
// starts from it. MODEL_COUNTS=1 prints how many histories reached each situation in situations.ts.
import { expect, test } from "vitest";
import { stores } from "../../support/stores.js";
import { runHistory } from "./history.js";
import { SITUATIONS } from "./situations.js";

const DEFAULT_RUNS = { memory: 120, SQLite: 4, PostgreSQL: 2, Redis: 2 };
const { MODEL_SEED, MODEL_RUNS, MODEL_COUNTS } = process.env;
const firstSeed = Number(MODEL_SEED ?? 1);

for (const { name, open } of stores) {
  const runs = Number(MODEL_RUNS ?? (MODEL_SEED ? 1 : DEFAULT_RUNS[name]));

  test(`${name}: whatever is done to a queue, accepted jobs run, limits hold and every end emits an event`, {
    timeout: 120_000 + runs * 5000,
  }, async () => {
    const counts = new Map(SITUATIONS.map((situation) => [situation, 0]));
    for (let seed = firstSeed; seed < firstSeed + runs; seed++) {
      const { violations, trace, situations } = await runHistory(open, seed);
      expect(
        violations,
        [...trace, `Replay with MODEL_SEED=${seed}`, ...violations].join("\n"),
      ).toEqual([]);
      for (const situation of situations) counts.set(situation, (counts.get(situation) ?? 0) + 1);
    }
    if (MODEL_COUNTS) console.table(Object.fromEntries(counts));
    // A short run cannot reach every situation, and other seeds may need more histories than the
    // default.
    if (runs < DEFAULT_RUNS.memory * (firstSeed === 1 ? 1 : 5)) return;
    const unreached = SITUATIONS.filter((situation) => counts.get(situation) === 0);
    expect(unreached, "situations that no history reached").toEqual([]);
  });
}
