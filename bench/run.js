// Usage: npm run bench -- [suite ...] [--only pattern-of-titles] [--rounds 5]
import { readdirSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { parseArgs } from "node:util";
import { measure } from "./lib/measure.js";
import { printTable } from "./lib/report.js";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { only: { type: "string", default: "" }, rounds: { type: "string" } },
});
const folder = new URL("suites/", import.meta.url);
const known = readdirSync(folder).map((file) => file.replace(/\.js$/, ""));
const unknown = positionals.find((name) => !known.includes(name));
if (unknown) throw new Error(`No suite "${unknown}". Choose from: ${known.join(", ")}`);

console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0].model}`);
for (const name of positionals.length > 0 ? positionals : known) {
  const url = new URL(`${name}.js`, folder).href;
  const { tables, setUp, rounds = 5 } = await import(url);
  const { setting = {}, tearDown } = (await setUp?.()) ?? {};
  try {
    for (const table of tables.filter(({ title }) => new RegExp(values.only).test(title))) {
      printTable(
        table,
        await measure(url, table, Number(values.rounds ?? table.rounds ?? rounds), setting),
      );
    }
  } finally {
    await tearDown?.();
  }
}
