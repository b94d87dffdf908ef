import { detached } from "./async/context.js";
import { isThenable } from "./type-guards.js";

/** Receives an error that has no caller to be thrown to. It must not throw. */
export type Report = (error: unknown) => void;

/** Prints an error to stderr. Used when the user has given no `onError`. */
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
