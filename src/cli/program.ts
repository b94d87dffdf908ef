import { createRequire } from "node:module";
import { Command, CommanderError } from "commander";
import { addAdminCommands } from "./commands/admin.js";
import { addDashboard } from "./commands/dashboard.js";
import { addEnqueue } from "./commands/enqueue.js";
import { addFailures } from "./commands/failures.js";
import { addJobActions } from "./commands/job-actions.js";
import { addJobs } from "./commands/jobs.js";
import { addLocks, addUnlock } from "./commands/locks.js";
import { addMigrate } from "./commands/migrate.js";
import { addReports } from "./commands/reports.js";
import { addRun } from "./commands/run.js";
import { addSchedule } from "./commands/schedule.js";
import { addSend } from "./commands/send.js";
import { addTasks } from "./commands/tasks.js";
import { addWorker } from "./commands/worker.js";
import { EXIT, usageError } from "./exit-codes.js";
import { DURATION_HELP } from "./input/flag-parsers.js";
import { Invocation } from "./invocation.js";
import type { Streams } from "./output/terminal.js";

const GROUPS = {
  "Running jobs:": [addWorker, addEnqueue, addRun, addSchedule],
  "Looking:": [addJobs, addFailures, addReports, addTasks, addLocks, addDashboard],
  "Changing:": [addJobActions, addSend, addAdminCommands, addUnlock, addMigrate],
};

const EXIT_CODES_HELP = `Exit codes: 0 done, 1 the job failed, 2 bad usage or input, 3 not found,
4 not possible in this state, 5 the store failed, 6 gave up waiting.`;

function createProgram(invocation: Invocation): Command {
  const { stdout, stderr } = invocation.streams;
  const program = new Command("jobwarden")
    .description("Run and operate a durable job queue.")
    .version(createRequire(import.meta.url)("../../package.json").version)
    .option(
      "--store <url>",
      "sqlite:FILE, postgres://... or redis://... (default: $JOBWARDEN_STORE, or sqlite:jobwarden.db)",
    )
    .option(
      "--tasks <file>",
      "the JavaScript or TypeScript module that exports the tasks (default: $JOBWARDEN_TASKS)",
    )
    .option(
      "--home <folder>",
      "the application's folder: work in it, and find --tasks and a SQLite file from it (default: $JOBWARDEN_HOME)",
    )
    .option("-m, --mode <name>", "the application's mode: sets NODE_ENV before the tasks load")
    .option("--json", "print JSON for scripts; a worker logs JSON lines")
    .configureHelp({
      showGlobalOptions: true,
      minWidthToWrap: 30,
      subcommandTerm: (command) =>
        `${command.name()} ${command.usage().replace(/^\[options\] ?/, "")}`,
    })
    .configureOutput({
      writeOut: (text) => stdout.write(text),
      writeErr: (text) => stderr.write(text),
      // Commander's message would repeat the arguments unescaped, so `runProgram` prints it
      // instead.
      outputError: () => {},
    })
    .addHelpText("afterAll", ({ command }) => {
      const hasDuration = command.options.some(({ flags }) => flags.includes("<duration>"));
      if (!command.parent) return `\n${DURATION_HELP}\n${EXIT_CODES_HELP}`;
      return hasDuration ? `\n${DURATION_HELP}` : "";
    })
    .exitOverride()
    .on("option:json", () => {
      invocation.terminal.isJson = true;
    })
    .hook("preAction", (root) => invocation.applyGlobalFlags(root.opts()));
  for (const [heading, adders] of Object.entries(GROUPS)) {
    program.commandsGroup(heading);
    for (const add of adders) add(program, invocation);
  }
  return program.commandsGroup("Help:").helpCommand(true);
}

function describeUsageError({ code, message }: CommanderError): string {
  const problem = message.replace(/^error: /, "");
  const hasNoSuggestion = code === "commander.unknownOption" && !problem.includes("Did you mean");
  return hasNoSuggestion ? `${problem}. --help lists the flags` : problem;
}

/** Runs one command line, and resolves to its exit code. Never rejects. */
export async function runProgram(args: string[], streams: Streams): Promise<number> {
  const invocation = new Invocation(streams);
  try {
    await createProgram(invocation).parseAsync(args, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) invocation.fail(error);
    else if (error.code === "commander.help") invocation.setExitCode(error.exitCode && EXIT.usage);
    else if (error.exitCode !== 0) invocation.fail(usageError(describeUsageError(error)));
  }
  return invocation.end();
}
