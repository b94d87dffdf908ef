import type { JobState } from "../../job/index.js";
import { type JobFilter, noJobs } from "../index.js";
import type { Session } from "./session.js";
import { padded, piecesOf } from "./wire.js";

/** A filter as find.lua takes it: one for each step's worth of its ids, highest first. */
function filtersOf(filter: JobFilter, before: number | null): object[] {
  if (!filter.ids) return [filter];
  const ids = [...new Set(filter.ids)].filter((id) => before === null || id < before);
  return piecesOf(ids.sort((a, b) => b - a).map(padded)).map((piece) => ({
    ...filter,
    ids: piece,
  }));
}

/** `Store.list`. */
export async function list(
  session: Session,
  wanted: JobFilter,
  below: number | null,
  limit: number,
): Promise<number[]> {
  const found: number[] = [];
  for (const filter of filtersOf(wanted, below)) {
    let before = below === null ? null : padded(Math.min(below, Number.MAX_SAFE_INTEGER));
    while (found.length < limit) {
      const args = { filter, before, limit: limit - found.length };
      const [last, ids]: [string | false, string[]] = await session.call("list", args);
      found.push(...ids.map(Number));
      if (!last) break;
      before = last;
    }
  }
  return found.slice(0, limit);
}

/** `Store.count`. A count that takes several steps sees each job once, as it is at that step. */
export async function count(
  session: Session,
  wanted: JobFilter,
): Promise<Record<JobState, number>> {
  type Step = { counts: Record<JobState, number>; last: string | false };
  const totals = noJobs();
  for (const filter of filtersOf(wanted, null)) {
    let before: string | false = false;
    do {
      const { counts, last }: Step = await session.ask("count", { filter, before });
      for (const state of Object.keys(totals) as JobState[]) totals[state] += counts[state];
      before = last;
    } while (before);
  }
  return totals;
}
