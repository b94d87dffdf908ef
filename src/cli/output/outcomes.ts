import { errorMessage, formatDuration } from "../../base/index.js";
import type { Outcome } from "../../job/index.js";
import type { StoredJob } from "../../queue/index.js";
import { EXIT } from "../exit-codes.js";
import type { Invocation } from "../invocation.js";
import { formatErrorLine } from "./format.js";
import { toJson } from "./json-output.js";
import type { Terminal } from "./terminal.js";

const BAR_WIDTH = 24;

/**
 * Returns a function that shows progress: as a bar on a terminal, and otherwise as a line for every
 * 10%.
 */
export function createProgressBar(terminal: Terminal, label: string): (percent: number) => void {
  let tenths = 0;
  return (percent) => {
    const filled = Math.round((percent / 100) * BAR_WIDTH);
    const percentText = `${Math.floor(percent)}%`;
    terminal.setStatus(`${label} ${"█".repeat(filled).padEnd(BAR_WIDTH, "░")} ${percentText}`);
    if (!terminal.isInteractive && Math.floor(percent / 10) !== tenths)
      terminal.printNotice(`${label}: ${percentText}`);
    tenths = Math.floor(percent / 10);
  };
}

/**
 * Shows a job's start, progress and retries until it ends. Returns a function that unsubscribes.
 */
export function showProgress(terminal: Terminal, job: StoredJob): () => void {
  const label = `Job ${job.id}`;
  const progress = createProgressBar(terminal, label);
  return job.subscribe((event) => {
    if (event.type === "started") terminal.setStatus(`${label} is running`);
    if (event.type === "progress") progress(event.percent);
    if (event.type !== "retrying") return;
    const next = `trying again in ${formatDuration(event.delay)}`;
    terminal.printNotice(
      `${label}: attempt ${event.attempt} failed, ${next}: ${formatErrorLine(event.error)}`,
    );
  });
}

/** Prints a job's result as JSON, or says why it has none and sets the exit code. */
export function printOutcome(
  invocation: Invocation,
  id: string,
  outcome: Outcome<unknown>,
  describe: (error: unknown) => string = formatErrorLine,
): void {
  const { terminal } = invocation;
  if (outcome.status !== "finished") invocation.setExitCode(EXIT.jobFailed);
  if (terminal.isJson) terminal.print([toJson({ id, ...outcome })]);
  else if (outcome.status === "finished") terminal.print([toJson(outcome.value)]);
  else if (outcome.status === "failed")
    terminal.printProblem(`Job ${id} failed: ${describe(outcome.error)}`);
  else {
    const reason = outcome.reason === undefined ? "" : `: ${errorMessage(outcome.reason)}`;
    terminal.printProblem(`Job ${id} was cancelled${reason}`);
  }
}
