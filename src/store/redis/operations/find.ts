import type { JobState } from "../../../job/index.js";
import { type JobFilter, zeroCounts } from "../../index.js";
import { splitIntoChunks } from "../chunks.js";
import type { ScriptRunner } from "../connection/script-runner.js";
import { padId } from "../encoding.js";

/**
 * Splits a filter with `ids` into filters of at most `STEP` ids, highest first, as find.lua needs.
 */
function splitFilter(filter: JobFilter, before: number | null): object[] {
  if (!filter.ids) return [filter];
  const ids = [...new Set(filter.ids)].filter((id) => before === null || id < before);
  return splitIntoChunks(ids.sort((a, b) => b - a).map(padId)).map((chunk) => ({
    ...filter,
    ids: chunk,
  }));
}

/** `Store.list`. */
export async function list(
  runner: ScriptRunner,
  wanted: JobFilter,
  below: number | null,
  limit: number,
): Promise<number[]> {
  const found: number[] = [];
  for (const filter of splitFilter(wanted, below)) {
    let before = below === null ? null : padId(Math.min(below, Number.MAX_SAFE_INTEGER));
    while (found.length < limit) {
      const args = { filter, before, limit: limit - found.length };
      const [last, ids]: [string | false, string[]] = await runner.runWithTexts("list", args);
      found.push(...ids.map(Number));
      if (!last) break;
      before = last;
    }
  }
  return found.slice(0, limit);
}

/** `Store.count`. A count that takes several steps sees each job once, as it is at that step. */
export async function count(
  runner: ScriptRunner,
  wanted: JobFilter,
): Promise<Record<JobState, number>> {
  type Step = { counts: Record<JobState, number>; last: string | false };
  const totals = zeroCounts();
  for (const filter of splitFilter(wanted, null)) {
    let before: string | false = false;
    do {
      const { counts, last }: Step = await runner.run("count", { filter, before });
      for (const state of Object.keys(totals) as JobState[]) totals[state] += counts[state];
      before = last;
    } while (before);
  }
  return totals;
}
