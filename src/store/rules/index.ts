// The decisions that the memory and SQLite stores share. Nothing here reads or writes storage: a store
// passes in what it has read, and writes what is decided. Read transitions.ts first.
export * from "./answer-size.js";
export * from "./claim-by-id.js";
export * from "./claim-picker.js";
export * from "./duplicates.js";
export * from "./job-facts.js";
export * from "./keys.js";
export * from "./leases.js";
export * from "./parents.js";
export * from "./rates.js";
export * from "./refusals.js";
export * from "./transitions.js";
