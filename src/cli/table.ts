import { type Line, type Span, textOf } from "./terminal.js";
import { printable } from "./text.js";

/** Numbers are grouped and set to the right. Undefined is left blank. */
export type Cell = Span | number | undefined;

const GAP = "  ";
const WIDEST = 40;
const WIDEST_LAST = 100;
const NARROWEST_LAST = 12;
const DOUBLE = /[\p{sc=Han}\p{sc=Hangul}\p{Emoji_Presentation}\u3000-\u30ff\uff01-\uff60]/gu;

function widthOf(text: string): number {
  return [...text.replace(/\p{M}/gu, "").replace(DOUBLE, "..")].length;
}

function clip(text: string, width: number): string {
  const start = [...text.slice(0, 4 * width)];
  if (widthOf(start.join("")) <= width) return text;
  start.length = Math.min(start.length, width);
  while (widthOf(start.join("")) >= width) start.pop();
  return `${start.join("")}…`;
}

function shown(cell: Cell): string {
  return typeof cell === "number" ? cell.toLocaleString("en") : printable(textOf(cell ?? ""));
}

/** Rows under their titles, or nothing for no rows. Long cells are cut, and the last column gives way to fit `width`. */
export function table(titles: string[], body: Cell[][], width: number): Line[] {
  if (body.length === 0) return [];
  const rows: Cell[][] = [titles.map((text) => ({ text, style: "bold" })), ...body];
  let left = width;
  const columns = titles.map((_, index) => {
    const isLast = index === titles.length - 1;
    const room = isLast ? Math.max(NARROWEST_LAST, Math.min(left, WIDEST_LAST)) : WIDEST;
    const texts = rows.map((row) => clip(shown(row[index]), room));
    const size = texts.reduce((most, text) => Math.max(most, widthOf(text)), 0);
    left -= size + GAP.length;
    const isNumeric = body.some((row) => typeof row[index] === "number");
    return texts.map((text) => {
      const padding = " ".repeat(size - widthOf(text));
      return (isNumeric ? padding + text : text + padding) + GAP;
    });
  });
  return rows.map((row, at) => {
    const last = row.findLastIndex((cell) => cell !== undefined && cell !== "");
    return row.slice(0, last + 1).map((cell, index) => {
      const text = columns[index]?.[at] ?? "";
      const style = typeof cell === "object" ? cell.style : cell === 0 ? "dim" : undefined;
      return { text: index === last ? text.trimEnd() : text, style };
    });
  });
}

/** Labels with their values, whole. A value may be several lines, and one with none is left out. */
export function fields(entries: Array<[label: string, value: Span | Span[] | undefined]>): Line[] {
  const size = Math.max(...entries.map(([label]) => label.length)) + GAP.length;
  return entries.flatMap(([label, value]) =>
    [value || []]
      .flat()
      .map(
        (line, index): Line => [
          { text: (index === 0 ? label : "").padEnd(size), style: "bold" },
          line,
        ],
      ),
  );
}
