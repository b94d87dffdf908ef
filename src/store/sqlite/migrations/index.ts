import { VERSION_1 } from "./1.js";
import { version2 } from "./2.js";

/**
 * The SQL of each step from an empty database to the current schema. A released step never changes.
 * Times are epoch milliseconds. `input`, `result`, `policy`, `meta` and every `json` are JSON texts.
 */
export const MIGRATIONS: Array<(now: number) => string> = [() => VERSION_1, version2];

/** The tables that a reset empties, in this order. */
export const DATA_TABLES = [
  "jobs",
  "inputs",
  "notes",
  "steps",
  "errors",
  "edges",
  "cascades",
  "readers",
  "endings",
  "detached_leases",
  "keys",
  "rate_claims",
  "unique_periods",
  "counts",
  "history",
  "workers",
  "commands",
  "locks",
  "schedules",
  "paused",
  "tokens",
];
