import { actions, openGate, pass, repair, startWorker, WEIGHTS } from "./actions.js";
import { checkMetrics } from "./check-ends.js";
import { checkFilters } from "./check-filters.js";
import { Harness } from "./harness.js";

const ACTIONS_PER_HISTORY = 60;
const ACTIONS_PER_FILTER_CHECK = 15;

/**
 * With a free worker and handlers that finish, some job ends or starts within this many clock
 * advances.
 */
const MAX_IDLE_ROUNDS = 25;

const unfinished = (harness) => [...harness.after.values()].filter(({ finished }) => !finished);

/** Lets every handler finish, after which no job may be left. */
async function runToEnd(harness) {
  await harness.step("remove the schedules and resume", async () => {
    for (const name of harness.schedules.keys()) await harness.queue.removeSchedule(name);
    harness.schedules.clear();
    harness.paused.clear();
    await harness.queue.resume("second");
  });
  await startWorker(harness, { concurrency: 3, prefetch: 0 });
  for (let idle = 0; harness.violations.length === 0; ) {
    const [gate] = harness.gates;
    if (!gate && unfinished(harness).length === 0) break;
    idle = gate ? 0 : idle + 1;
    if (idle > MAX_IDLE_ROUNDS)
      harness.fail(`Jobs ${unfinished(harness).map(({ id }) => id)} never end`);
    else await (gate ? openGate(harness, gate, "finish") : pass(harness, 2000));
  }
  if (harness.violations.length > 0) return;
  await repair(harness);
  if (harness.pending.size > 0) harness.fail("A call of stop or run never returned");
  checkMetrics(harness, await harness.metrics.text());
}

/**
 * Runs the history of this seed against a new queue, and stops at the first step that violates an
 * invariant.
 */
export async function runHistory(open, seed) {
  const harness = await Harness.open(open, seed);
  try {
    if (harness.random.chance(0.7)) await actions.startWorker(harness);
    for (let count = 1; count <= ACTIONS_PER_HISTORY && harness.violations.length === 0; count++) {
      await actions[harness.random.weighted(WEIGHTS)](harness);
      if (count % ACTIONS_PER_FILTER_CHECK === 0) await checkFilters(harness);
    }
    if (harness.violations.length === 0) await runToEnd(harness);
  } catch (error) {
    harness.fail(error.stack);
  } finally {
    await harness.close();
  }
  const { violations, trace, situations } = harness;
  return { violations, trace, situations };
}
