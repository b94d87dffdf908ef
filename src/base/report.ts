import { detached } from "./async/context.js";
import { isThenable } from "./type-guards.js";

/** Where a failure goes that has nobody else to go to. It must not throw. */
export type Report = (error: unknown) => void;

/** The last resort for a failure: stderr. */
export function printError(what: string, error: unknown): void {
  console.error(`jobwarden: ${what}:`, error);
}

/** Runs a user's callback, with no caller, so that what it throws or rejects only gets reported. */
export function guarded(userCode: () => unknown, report: Report): void {
  detached(() => {
    try {
      const result = userCode();
      if (isThenable(result)) result.then(undefined, report);
    } catch (error) {
      report(error);
    }
  });
}

/** Hands a failure to the user's `onError`, or prints it. A failing hook is printed, never re-entered. */
export function reportTo<Subject>(
  onError: ((error: unknown, subject: Subject) => unknown) | undefined,
  what: string,
  error: unknown,
  subject: Subject,
): void {
  if (!onError) printError(what, error);
  else {
    guarded(
      () => onError(error, subject),
      (hookError) => printError(`onError failed while told that ${what}`, hookError),
    );
  }
}
