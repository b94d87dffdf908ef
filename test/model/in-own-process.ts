// Runs histories in a process of its own, which must then exit by itself. Arguments: the seed, and
// the numbers of histories without and with threads.
import fc from "fast-check";
import { runHistory } from "./application.js";
import { inProcessHistories, threadHistories } from "./histories.js";

const [seed, inProcess, withThreads] = process.argv.slice(2).map(Number);
const histories = [
  ...fc.sample(inProcessHistories, { seed, numRuns: inProcess }),
  ...fc.sample(threadHistories, { seed, numRuns: withThreads }),
];
const violations = [];
for (const history of histories) violations.push(...(await runHistory(history)).violations);
console.log(JSON.stringify({ histories: histories.length, violations }));
