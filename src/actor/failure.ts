import { nextTurn, type Undo } from "../base/index.js";

let checks: Array<() => void> = [];
/** Failures that are on their way to someone, such as those in a mailbox. */
const held = new Set<Failure>();
let isWatchingExit = false;

function runChecks(): void {
  const due = checks;
  checks = [];
  for (const check of due) check();
  watchExitIfNeeded();
}

/** There will be no next turn, and nobody will read a mailbox again. */
function reportBeforeExit(): void {
  while (checks.length > 0) runChecks();
  for (const failure of held) failure.reportNow();
}

function watchExitIfNeeded(): void {
  const isNeeded = checks.length > 0 || held.size > 0;
  if (isNeeded !== isWatchingExit) process[isNeeded ? "on" : "off"]("exit", reportBeforeExit);
  isWatchingExit = isNeeded;
}

/** Calls `check` once the code that is about to look at a failure has had the chance to. */
export function deferCheck(check: () => void): void {
  if (checks.push(check) > 1) return;
  nextTurn(runChecks);
  watchExitIfNeeded();
}

/** Calls `resume` once every failure so far has been seen or reported: at once, if none is pending. */
export function afterReports(resume: () => void): void {
  if (checks.length === 0) resume();
  else checks.push(resume);
}

/**
 * One crash or failed job. It travels with the exit signals that it causes, however many links they
 * cross, so that it is reported once if it reaches nobody, and never twice.
 */
export class Failure {
  readonly #report: () => void;
  #state: "unseen" | "seen" | "reported" = "unseen";
  #holds = 0;

  constructor(report: () => void) {
    this.#report = report;
  }

  get isReported(): boolean {
    return this.#state === "reported";
  }

  /** It has reached an awaiter, a subscriber or a monitor. */
  markSeen(): void {
    if (this.#state === "unseen") this.#state = "seen";
  }

  /** For a supervisor, which reports even what others have seen. False if it has been reported already. */
  takeReport(): boolean {
    const wasReported = this.isReported;
    this.#state = "reported";
    return !wasReported;
  }

  /** Puts off the report while it may still reach someone. Call the returned function once, to end that. */
  hold(): Undo {
    this.#holds++;
    held.add(this);
    watchExitIfNeeded();
    return () => {
      if (--this.#holds > 0) return;
      held.delete(this);
      this.reportUnlessSeen();
      watchExitIfNeeded();
    };
  }

  /** Reports it in the next turn of the event loop, unless it has been seen or is held by then. */
  reportUnlessSeen(): void {
    if (this.#state === "unseen") deferCheck(() => this.#holds === 0 && this.reportNow());
  }

  /** Reports it, unless it has been seen. */
  reportNow(): void {
    if (this.#state !== "unseen") return;
    this.#state = "reported";
    this.#report();
  }
}
