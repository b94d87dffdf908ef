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

/** When the process exits, reports every failure that is still waiting to be seen. */
function reportBeforeExit(): void {
  while (checks.length > 0) runChecks();
  for (const failure of held) failure.reportNow();
}

function watchExitIfNeeded(): void {
  const isNeeded = checks.length > 0 || held.size > 0;
  if (isNeeded !== isWatchingExit) process[isNeeded ? "on" : "off"]("exit", reportBeforeExit);
  isWatchingExit = isNeeded;
}

/**
 * Calls `check` in the next turn of the event loop, or just before the process exits. By then, code
 * that was about to await or handle a failure has done so.
 */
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

  /**
   * Notes that the failure has reached an awaiter, a subscriber or a monitor, so that it need not
   * be reported.
   */
  markSeen(): void {
    if (this.#state === "unseen") this.#state = "seen";
  }

  /**
   * Claims the right to report it, even if it has been seen: a supervisor reports every crash.
   * False if it has been reported already.
   */
  takeReport(): boolean {
    const wasReported = this.isReported;
    this.#state = "reported";
    return !wasReported;
  }

  /**
   * Delays the report while the failure may still reach someone. Call the returned function once,
   * to end the delay.
   */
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
