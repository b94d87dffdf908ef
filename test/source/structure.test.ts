import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { TRANSITIONS } from "../../src/store/rules/index.js";
import { root } from "../support/index.js";

const sourceFiles = readdirSync(join(root, "src"), { recursive: true }).map((path) =>
  join("src", path),
);
const read = (path) => readFileSync(join(root, path), "utf8");
const withoutDocComments = (source) => source.replaceAll(/\/\*\*.*?\*\//gs, "");

test("no more than two source files import each other, directly or not", () => {
  const modules = sourceFiles.filter((path) => /\.tsx?$/.test(path));
  const byStem = new Map(modules.map((path) => [path.replace(/\.tsx?$/, ""), path]));
  const imports = new Map(
    modules.map((path) => [
      path,
      [...withoutDocComments(read(path)).matchAll(/(?:from |import\()"(\.[^"]*)\.js"/g)].map(
        ([, target]) => byStem.get(join(dirname(path), target)),
      ),
    ]),
  );
  const reachable = new Map(
    modules.map((path) => {
      const found = new Set(imports.get(path));
      for (const other of found) for (const next of imports.get(other)) found.add(next);
      return [path, found];
    }),
  );
  const cycles = modules.map((path) =>
    [...reachable.get(path)].filter((other) => reachable.get(other).has(path)),
  );
  expect(cycles.filter((cycle) => cycle.length > 2)).toEqual([]);
});

test.each([
  ["postgres", ".sql"],
  ["redis", ".lua"],
])("the %s store cites every transition of the table, and no other", (store, extension) => {
  const cited = sourceFiles
    .filter((path) => path.startsWith(join("src", "store", store)) && path.endsWith(extension))
    .flatMap((path) => [...read(path).matchAll(/-- Transition: (.+)/g)])
    .flatMap(([, names]) => names.split(", "));
  expect(new Set(cited)).toEqual(new Set(Object.keys(TRANSITIONS)));
});

test("the architecture page names every transition", () => {
  const page = read("docs/reference/architecture.md");
  expect(Object.keys(TRANSITIONS).filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
});
