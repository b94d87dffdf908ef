// Usage: npm run bench -- [suite ...] [--only part-of-a-title] [--rounds 5]
import { readdirSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { parseArgs } from "node:util";
import { measure } from "./lib/measure.js";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { only: { type: "string", default: "" }, rounds: { type: "string" } },
});
const folder = new URL("suites/", import.meta.url);
const known = readdirSync(folder).map((file) => file.replace(/\.js$/, ""));
const unknown = positionals.find((name) => !known.includes(name));
if (unknown) throw new Error(`No suite "${unknown}". Choose from: ${known.join(", ")}`);

const figure = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

function report(table, medians) {
  console.log(`\n| ${table.title} | ${table.unit} |\n|---|--:|`);
  for (const [name, value] of Object.entries(medians)) {
    console.log(`| ${name} | ${figure.format(value)} |`);
  }
  for (const { label, ratio, atLeast, atMost } of table.targets ?? []) {
    const value = ratio(medians);
    const met = atLeast === undefined ? value <= atMost : value >= atLeast;
    const goal = atLeast === undefined ? `at most ${atMost}` : `at least ${atLeast}`;
    console.log(`${met ? "met" : "MISSED"}: ${label} ${value.toFixed(2)} (${goal})`);
  }
}

console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0].model}`);
for (const name of positionals.length > 0 ? positionals : known) {
  const url = new URL(`${name}.js`, folder).href;
  const { tables, setUp, rounds = 5 } = await import(url);
  const { setting = {}, tearDown } = (await setUp?.()) ?? {};
  try {
    for (const table of tables.filter(({ title }) => title.includes(values.only))) {
      report(table, measure(url, table, Number(values.rounds ?? table.rounds ?? rounds), setting));
    }
  } finally {
    await tearDown?.();
  }
}
