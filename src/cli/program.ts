import { createRequire } from "node:module";
import { Command, CommanderError } from "commander";
import { addChanges } from "./commands/changes.js";
import { addControls } from "./commands/controls.js";
import { addDashboard } from "./commands/dashboard.js";
import { addEnqueue } from "./commands/enqueue.js";
import { addJobs } from "./commands/jobs.js";
import { addReports } from "./commands/reports.js";
import { addRun } from "./commands/run.js";
import { addSchedule } from "./commands/schedule.js";
import { addWorker } from "./commands/worker.js";
import { EXIT, mistake } from "./exit-codes.js";
import { DURATIONS } from "./flag-values.js";
import { Session } from "./session.js";
import type { Streams } from "./terminal.js";

const GROUPS = {
  "Running jobs:": [addWorker, addEnqueue, addRun, addSchedule],
  "Looking:": [addJobs, addReports, addDashboard],
  "Changing:": [addChanges, addControls],
};

const EXIT_CODES = `Exit codes: 0 done, 1 the job failed, 2 bad usage or input, 3 not found,
4 not possible in this state, 5 the store failed, 6 gave up waiting.`;

function createProgram(session: Session): Command {
  const { stdout, stderr } = session.streams;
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
      // What commander would print repeats the arguments raw, so `runProgram` prints it instead.
      outputError: () => {},
    })
    .addHelpText("afterAll", ({ command }) => {
      const hasDuration = command.options.some(({ flags }) => flags.includes("<duration>"));
      return command.parent
        ? hasDuration
          ? `\n${DURATIONS}`
          : ""
        : `\n${DURATIONS}\n${EXIT_CODES}`;
    })
    .exitOverride()
    .on("option:json", () => {
      session.terminal.isJson = true;
    })
    .hook("preAction", (root) => session.enter(root.opts()));
  for (const [heading, adders] of Object.entries(GROUPS)) {
    program.commandsGroup(heading);
    for (const add of adders) add(program, session);
  }
  return program.commandsGroup("Help:").helpCommand(true);
}

/** Runs one command line to its end, and gives its exit code. Never rejects. */
export async function runProgram(args: string[], streams: Streams): Promise<number> {
  const session = new Session(streams);
  try {
    await createProgram(session).parseAsync(args, { from: "user" });
  } catch (error) {
    if (!(error instanceof CommanderError)) session.fail(error);
    else if (error.code === "commander.help") session.exitWith(error.exitCode && EXIT.usage);
    else if (error.exitCode !== 0) session.fail(mistake(error.message.replace(/^error: /, "")));
  }
  return session.end();
}
