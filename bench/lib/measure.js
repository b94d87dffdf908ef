import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const caseRunner = fileURLToPath(new URL("run-case.js", import.meta.url));

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted[sorted.length >> 1];
}

/** Runs each contender in a fresh process, taking turns so that drift hits all alike. */
export function measure(suiteUrl, table, rounds, setting) {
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
      const output = execFileSync(process.execPath, args, {
        encoding: "utf8",
        stdio: ["ignore", "pipe", "inherit"],
      });
      samples.get(name).push(Number(output.trim().split("\n").at(-1)));
    }
  }
  return Object.fromEntries([...samples].map(([name, values]) => [name, median(values)]));
}

/** Runs `work` and returns how many of `count` it does in a second, after `check` has passed its result. */
export async function perSecond(count, work, check) {
  const start = performance.now();
  const result = await work();
  const seconds = (performance.now() - start) / 1000;
  await check(result);
  return count / seconds;
}

export function range(count) {
  return Array.from({ length: count }, (_, index) => index);
}
