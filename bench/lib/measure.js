import { spawn } from "node:child_process";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";

const caseRunner = fileURLToPath(new URL("run-case.js", import.meta.url));

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[sorted.length >> 1];
}

/** This process must not block meanwhile: it reads a server's log, and the server stops if nobody does. */
async function runNode(args) {
  const child = spawn(process.execPath, args, { stdio: ["ignore", "pipe", "inherit"] });
  const [output, [code]] = await Promise.all([text(child.stdout), once(child, "close")]);
  if (code !== 0) throw new Error(`node ${args.join(" ")} ended with ${code}`);
  return output;
}

/**
 * Runs each contender in a fresh process, taking turns so that drift hits all alike. A contender returns one
 * figure, or an object with a figure for each column. This returns each one's objects, a round at a time.
 */
export async function measure(suiteUrl, table, rounds, setting) {
  const names = Object.keys(table.contenders);
  const samples = new Map(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const name of names) {
      const args = [
        "--expose-gc",
        caseRunner,
        suiteUrl,
        table.title,
        name,
        JSON.stringify(setting),
      ];
      const output = await runNode(args);
      const figures = JSON.parse(output.trim().split("\n").at(-1));
      samples.get(name).push(typeof figures === "number" ? { "": figures } : figures);
    }
  }
  return Object.fromEntries(samples);
}

/** Runs `work` and returns how many of `count` it does in a second, after `check` has passed its result. */
export async function perSecond(count, work, check) {
  const start = performance.now();
  const result = await work();
  const seconds = (performance.now() - start) / 1000;
  await check(result);
  return count / seconds;
}

/** Measures twice: the first run in a process includes the time that V8 takes to optimize the code. */
export async function coldAndWarm(run) {
  const cold = await run();
  return { cold, warm: await run() };
}

/** For a table's `ratios`: jobwarden's figure divided by that of a peer. */
export const times = (peer) => ({ [`times ${peer}`]: (m) => m.jobwarden / m[peer] });

export function range(count) {
  return Array.from({ length: count }, (_, index) => index);
}
