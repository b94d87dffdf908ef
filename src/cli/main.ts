#!/usr/bin/env node
import { runProgram } from "./program.js";

const outputs = [process.stdout, process.stderr];

for (const stream of outputs) {
  // A reader that has gone, as `head` does, is no reason to fail or to drop running jobs.
  stream.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") throw error;
  });
}

const code = await runProgram(process.argv.slice(2), process);
await Promise.all(outputs.map((stream) => new Promise((flushed) => stream.write("", flushed))));
// The tasks module may have left connections or timers open.
process.exit(code);
