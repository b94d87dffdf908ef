import { checkThat, record } from "../../base/index.js";
import type { Notes } from "../job.js";

/** The notes of a job that has none. */
export const NO_NOTES: Readonly<Notes> = Object.freeze({});

/** Checks a progress figure. */
export const percent = checkThat<number>(
  "a number from 0 to 100",
  (value) => typeof value === "number" && value >= 0 && value <= 100,
);

/** Notes with `fields` merged in. A field set to null or undefined is removed. */
export function mergeNotes(notes: Readonly<Notes>, fields: Notes): Notes {
  const merged = Object.entries({ ...notes, ...record(fields, "note: fields") });
  return Object.fromEntries(merged.filter(([, value]) => value !== null && value !== undefined));
}
