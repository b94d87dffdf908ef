import { median } from "./measure.js";

const { format } = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

const printRow = (cells) => console.log(`| ${cells.join(" | ")} |`);

/** Each contender's figure in one column, which `pick` chooses from its samples. */
function readColumn(samples, column, pick) {
  return Object.fromEntries(
    Object.entries(samples).map(([name, rounds]) => [
      name,
      pick(rounds.map((figures) => figures[column])),
    ]),
  );
}

/** The ratio of the medians, and the lowest and highest ratio of a single round. */
function formatRatio(ratio, samples, column) {
  const ofMedians = ratio(readColumn(samples, column, median)).toFixed(2);
  const byRound = Object.values(samples)[0].map((_, round) =>
    ratio(readColumn(samples, column, (values) => values[round])),
  );
  if (byRound.length === 1) return ofMedians;
  return `${ofMedians} (${Math.min(...byRound).toFixed(2)} to ${Math.max(...byRound).toFixed(2)})`;
}

/** Prints each contender's medians, and then the table's `ratios`, as Markdown. */
export function printTable({ title, unit, ratios = {} }, samples) {
  const columns = Object.keys(Object.values(samples)[0][0]);
  console.log();
  printRow([title, ...columns.map((column) => [column, unit].filter(Boolean).join(", "))]);
  printRow(["---", ...columns.map(() => "--:")]);
  for (const [name, rounds] of Object.entries(samples)) {
    printRow([name, ...columns.map((column) => format(median(rounds.map((all) => all[column]))))]);
  }
  for (const [label, ratio] of Object.entries(ratios)) {
    printRow([`*${label}*`, ...columns.map((column) => formatRatio(ratio, samples, column))]);
  }
}
