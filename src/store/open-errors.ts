// The errors that more than one store gives when it is opened.
import { JobwardenError } from "../base/index.js";

/** Throws if a store was written by a later release, whose data this one might damage. */
export function refuseNewerSchema(store: string, found: number, known: number): void {
  if (found <= known) return;
  const versions = `has schema version ${found}, and this jobwarden knows only ${known}`;
  throw new JobwardenError("STORE", `${store} ${versions}. Upgrade jobwarden.`);
}

/** The error for a store that is missing or out of date, and was opened with `migrate: false`. */
export function notMigratedError(store: string, isMissing: boolean): JobwardenError {
  const problem = isMissing ? "has not been created" : "has not been migrated for this release";
  return new JobwardenError(
    "STORE",
    `${store} ${problem}, and migrate is false. Run "jobwarden migrate" first.`,
  );
}
