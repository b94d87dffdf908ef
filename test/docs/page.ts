import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { root } from "../support/index.js";

const FENCE = /^([ \t>]*)(`{3,}|~{3,})[ \t]*(.*)\n([\s\S]*?)^[ \t>]*\2[ \t]*$/gm;
const SCRIPT = /^([cm]?[jt]sx?|typescript|javascript|node)\b/i;
const LINK = /\]\(<?([^)\s>]+)|^\[[^\]]+\]:\s+(\S+)|\b(?:src|href)="([^"]+)"/gm;

/** README.md and every page under docs/, as paths from the project's root. */
export function findPages() {
  const inDocs = existsSync(join(root, "docs"))
    ? readdirSync(join(root, "docs"), { recursive: true }).map((file) => `docs/${file}`)
    : [];
  return ["README.md", ...inDocs.filter((path) => path.endsWith(".md")).sort()];
}

/** The source files whose doc comments have an `@example`. */
export function findExampleFiles() {
  return readdirSync(join(root, "src"), { recursive: true })
    .map((file) => `src/${file}`)
    .filter((path) => path.endsWith(".ts") && readPage(path).includes("@example"));
}

/** A page's Markdown. For a source file that is the text of its doc comments, each on its own line still. */
export function readPage(path) {
  const text = readFileSync(join(root, path), "utf8");
  if (path.endsWith(".md")) return text;
  return text.replace(/^.*$/gm, (line) => /^\s*\*(?!\/) ?(.*)/.exec(line)?.[1] ?? "");
}

/** Whether a file has these lines, however they are indented. */
function isExcerpt(source, path) {
  const unindented = (text) => text.replace(/^ +/gm, "");
  return unindented(readFileSync(join(root, path), "utf8")).includes(unindented(source));
}

/** A page's programs, the files that go beside them, and the code that would escape being run. */
export function codeOf(markdown) {
  const programs = [];
  const files = [];
  const unrun = [];
  let previousEnd = 0;
  let previousProgram;
  for (const { 0: whole, 1: indent, 3: rawInfo, 4: body, index } of markdown.matchAll(FENCE)) {
    const info = rawInfo.trim();
    const line = markdown.slice(0, index).split("\n").length;
    const source = body.replace(new RegExp(`^${indent}`, "gm"), "");
    const name = /^\w+ file=(\S+)$/.exec(info)?.[1];
    const origin = /^\w+ from=(\S+)$/.exec(info)?.[1];
    const follows = markdown.slice(previousEnd, index).trim() === "" ? previousProgram : undefined;
    previousEnd = index + whole.length;
    previousProgram = undefined;
    if (info === "ts" || info === "ts run=vitest") {
      previousProgram = {
        line,
        source,
        output: undefined,
        ...(info !== "ts" && { isVitest: true }),
      };
      programs.push(previousProgram);
    } else if (origin) {
      if (!isExcerpt(source, origin)) unrun.push(`line ${line}: it is not in ${origin}`);
    } else if (name && files.some((file) => file.name === name)) {
      unrun.push(`line ${line}: the page already has a file ${name}`);
    } else if (name) files.push({ line, source, name });
    else if (info === "text output" && follows) follows.output = source;
    else if (info === "text output") unrun.push(`line ${line}: output must follow its program`);
    else if (info === "" || SCRIPT.test(info)) {
      unrun.push(`line ${line}: mark it "ts", "ts file=NAME" or with a language that is not run`);
    }
  }
  if (programs.length === 0) {
    unrun.push(...files.map(({ line }) => `line ${line}: the page has no program for this file`));
  }
  return { programs, files, unrun };
}

function anchorsOf(markdown) {
  return [...markdown.replace(FENCE, "").matchAll(/^#+ (.+)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );
}

/** The relative links in the page at `path` that lead to no file or no heading. */
export function brokenLinks(path, markdown) {
  const prose = markdown.replace(FENCE, "").replace(/`[^`\n]*`/g, "");
  return [...prose.matchAll(LINK)]
    .map((match) => match[1] ?? match[2] ?? match[3])
    .filter((link) => {
      if (/^[a-z]+:/i.test(link)) return false;
      const [file, anchor] = decodeURI(link).split("#");
      const target = file ? join(dirname(path), file) : path;
      if (!existsSync(join(root, target))) return true;
      if (!anchor || !target.endsWith(".md")) return false;
      return !anchorsOf(file ? readPage(target) : markdown).includes(anchor);
    });
}
