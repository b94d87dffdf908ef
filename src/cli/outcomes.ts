import { errorMessage, formatDuration } from "../base/index.js";
import type { Outcome } from "../job/index.js";
import type { StoredJob } from "../queue/index.js";
import { EXIT } from "./exit-codes.js";
import { toJson } from "./json-output.js";
import type { Session } from "./session.js";
import type { Terminal } from "./terminal.js";
import { errorLine } from "./text.js";

const BAR = 24;

/** Returns what shows how far some work is: a bar on a terminal, and elsewhere a line for each tenth. */
export function progressOf(terminal: Terminal, label: string): (percent: number) => void {
  let tenths = 0;
  return (percent) => {
    const filled = Math.round((percent / 100) * BAR);
    const share = `${Math.floor(percent)}%`;
    terminal.status(`${label} ${"█".repeat(filled).padEnd(BAR, "░")} ${share}`);
    if (!terminal.isLive && Math.floor(percent / 10) !== tenths)
      terminal.remark(`${label}: ${share}`);
    tenths = Math.floor(percent / 10);
  };
}

/** Shows what happens to a job until it ends. Returns its undo. */
export function showProgress(terminal: Terminal, job: StoredJob): () => void {
  const label = `Job ${job.id}`;
  const progress = progressOf(terminal, label);
  return job.subscribe((event) => {
    if (event.type === "started") terminal.status(`${label} is running`);
    if (event.type === "progress") progress(event.percent);
    if (event.type !== "retrying") return;
    const next = `trying again in ${formatDuration(event.delay)}`;
    terminal.remark(
      `${label}: attempt ${event.attempt} failed, ${next}: ${errorLine(event.error)}`,
    );
  });
}

/** Prints a job's result as JSON, or says why it has none and sets the exit code. */
export function printOutcome(
  session: Session,
  id: string,
  outcome: Outcome<unknown>,
  describe: (error: unknown) => string = errorLine,
): void {
  const { terminal } = session;
  if (outcome.status !== "finished") session.exitWith(EXIT.jobFailed);
  if (terminal.isJson) terminal.print([toJson({ id, ...outcome })]);
  else if (outcome.status === "finished") terminal.print([toJson(outcome.value)]);
  else if (outcome.status === "failed")
    terminal.problem(`Job ${id} failed: ${describe(outcome.error)}`);
  else {
    const reason = outcome.reason === undefined ? "" : `: ${errorMessage(outcome.reason)}`;
    terminal.problem(`Job ${id} was cancelled${reason}`);
  }
}
