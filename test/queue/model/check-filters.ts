// Checks that `queue.jobs({ keys })` and `queue.jobs({ unique })` list the stored jobs that were
// enqueued with those keys, and no others.
import { hasEnded } from "./job-records.js";
import { KEYS } from "./jobs.js";

const UNIQUE_KEYS = ["keep", "debounce", "rerun", "period"];

/**
 * For each filter: the field of a job's record that it matches, and the values to ask for. One of
 * the values belongs to the other filter, and must match nothing.
 */
const FILTERS = {
  keys: { field: "key", values: [...Object.keys(KEYS), "rerun"] },
  unique: { field: "uniqueKey", values: [...UNIQUE_KEYS, "single"] },
};

export async function checkFilters(harness) {
  for (const [name, { field, values }] of Object.entries(FILTERS)) {
    const wanted = values.filter(() => harness.random.chance(0.5));
    const { jobs } = await harness.queue.jobs({ [name]: wanted, limit: 1000 });
    const stored = [...harness.after.keys()].map((id) => harness.jobs.get(id));
    const expected = stored.filter((job) => wanted.includes(job?.[field]));
    const toSortedIds = (list) =>
      list
        .map(({ id }) => id)
        .sort((a, b) => a - b)
        .join();
    if (toSortedIds(jobs) !== toSortedIds(expected))
      harness.fail(
        `jobs({ ${name}: [${wanted}] }) listed [${toSortedIds(jobs)}], not [${toSortedIds(expected)}]`,
      );
    if (new Set(jobs.map(({ task }) => task)).size > 1)
      harness.markReached(`the filter ${name} listed jobs of several tasks`);
    if (jobs.some(hasEnded)) harness.markReached(`the filter ${name} listed an ended job`);
    if (stored.some((job) => job?.[field] && !expected.includes(job)))
      harness.markReached(`the filter ${name} left out a job with another value`);
  }
}
