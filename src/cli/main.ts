#!/usr/bin/env node
// The `jobwarden` command. Read program.ts first: it lists the commands, which are in commands/.
// Each gets an Invocation, which opens the queue and holds the terminal and the exit code.

import { runProgram } from "./program.js";

const outputs = [process.stdout, process.stderr];

for (const stream of outputs) {
  // A reader that closes the pipe early, as `head` does, must not fail the command or drop running
  // jobs.
  stream.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") throw error;
  });
}

const code = await runProgram(process.argv.slice(2), process);
await Promise.all(outputs.map((stream) => new Promise((flushed) => stream.write("", flushed))));
// The tasks module may have left connections or timers open.
process.exit(code);
