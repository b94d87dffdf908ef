import { nextTurn } from "../base/index.js";

let checks: Array<() => void> = [];

function runChecks(): void {
  const due = checks;
  checks = [];
  for (const check of due) check();
}

/** Calls `check` once the code that is about to look at a failure has had the chance to. */
export function afterChanceToLook(check: () => void): void {
  if (checks.push(check) === 1) nextTurn(runChecks);
}
