import { escapeControls } from "./format.js";
import { type Line, plainText, type Span } from "./terminal.js";

/**
 * A table cell. Numbers get thousands separators and are right-aligned. Undefined is left blank.
 */
export type Cell = Span | number | undefined;

const GAP = "  ";
const MAX_COLUMN_WIDTH = 40;
const MAX_LAST_COLUMN_WIDTH = 100;
const MIN_LAST_COLUMN_WIDTH = 12;
const DOUBLE_WIDTH = /[\p{sc=Han}\p{sc=Hangul}\p{Emoji_Presentation}\u3000-\u30ff\uff01-\uff60]/gu;

function displayWidth(text: string): number {
  return [...text.replace(/\p{M}/gu, "").replace(DOUBLE_WIDTH, "..")].length;
}

function truncate(text: string, width: number): string {
  const start = [...text.slice(0, 4 * width)];
  if (displayWidth(start.join("")) <= width) return text;
  start.length = Math.min(start.length, width);
  while (displayWidth(start.join("")) >= width) start.pop();
  return `${start.join("")}…`;
}

function formatCell(cell: Cell): string {
  return typeof cell === "number"
    ? cell.toLocaleString("en")
    : escapeControls(plainText(cell ?? ""));
}

/**
 * Formats rows under their titles, or nothing if there are no rows. Long cells are truncated, and
 * the last column shrinks to fit `width`.
 */
export function formatTable(titles: string[], body: Cell[][], width: number): Line[] {
  if (body.length === 0) return [];
  const rows: Cell[][] = [titles.map((text) => ({ text, style: "bold" })), ...body];
  let remaining = width;
  const columns = titles.map((_, index) => {
    const isLast = index === titles.length - 1;
    const maxWidth = isLast
      ? Math.max(MIN_LAST_COLUMN_WIDTH, Math.min(remaining, MAX_LAST_COLUMN_WIDTH))
      : MAX_COLUMN_WIDTH;
    const texts = rows.map((row) => truncate(formatCell(row[index]), maxWidth));
    const size = texts.reduce((max, text) => Math.max(max, displayWidth(text)), 0);
    remaining -= size + GAP.length;
    const isNumeric = body.some((row) => typeof row[index] === "number");
    return texts.map((text) => {
      const padding = " ".repeat(size - displayWidth(text));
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

/**
 * Formats labels with their values, without truncating. A value may have several lines. A label
 * without a value is omitted.
 */
export function formatFields(
  entries: Array<[label: string, value: Span | Span[] | undefined]>,
): Line[] {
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
