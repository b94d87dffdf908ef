import type { Command } from "commander";
import {
  DEFAULT_FAILURE_LIMIT,
  type FailureGroup,
  groupFailures,
} from "../../dashboard/operator/index.js";
import { addFilterFlags, type FilterFlags, splitFilter } from "../input/filter-flags.js";
import { count } from "../input/flag-parsers.js";
import type { Invocation } from "../invocation.js";
import { formatRelativeTime, pluralize } from "../output/format.js";
import { type Cell, formatTable } from "../output/table.js";

const TITLES = ["JOBS", "TASK", "LAST FAILED", "LAST JOB", "ERROR"];

function toRow({ count, task, latest, error }: FailureGroup): Cell[] {
  return [count, task, formatRelativeTime(latest.at), latest.id, error];
}

/** Adds `failures`. */
export function addFailures(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  const command = program
    .command("failures")
    .summary("count failed jobs by task and error")
    .description(
      "Group the newest failed jobs by task and error. Errors that differ only in ids and numbers are one group.",
    );
  addFilterFlags(command, { hasState: false })
    .option("-l, --limit <number>", "the most jobs to examine", count(1), DEFAULT_FAILURE_LIMIT)
    .action(async (flags: FilterFlags & { limit: number }) => {
      const [filter, { limit }] = splitFilter(flags);
      const failures = await groupFailures(await invocation.openQueue(), filter, limit);
      const { groups, examined, total, next } = failures;
      terminal.printResult(failures, () => formatTable(TITLES, groups.map(toRow), terminal.width));
      if (groups.length === 0) terminal.printNotice("No failed jobs match");
      if (next) {
        const part = `${examined.toLocaleString("en")} of ${pluralize(total, "failed job")}`;
        terminal.printNotice(`Examined ${part}. For older ones, add --before ${next}`);
      }
    });
}
