import { expect, test } from "vitest";
import { brokenLinks, codeOf } from "./page.js";

const block = (info, source = "1;") => `\`\`\`${info}\n${source}\n\`\`\`\n\n`;

test("a page yields its programs, their output and their files", () => {
  const page = block("ts file=work.ts", "a") + block("ts", "b") + block("text output", "c");
  expect(codeOf(page + block("sh"))).toEqual({
    programs: [{ line: 5, source: "b\n", output: "c\n" }],
    files: [{ line: 1, source: "a\n", name: "work.ts" }],
    unrun: [],
  });
});

test("a program inside a list is found", () => {
  expect(codeOf("1. Run:\n   ```ts\n   a\n   ```\n").programs).toMatchObject([{ source: "a\n" }]);
});

test.each([
  "js",
  "typescript",
  "tsx",
  "ts skip",
  "",
  "text output",
  "ts file=alone.ts",
  "ts from=LICENSE",
])("a lone block marked '%s' is reported", (info) => {
  expect(codeOf(block(info)).unrun).toHaveLength(1);
});

test("a link to a missing file or heading is reported", () => {
  const page = "# A `b` c\n[1](LICENSE) [2](#a-b-c) [3](gone.md) [4](#gone) `x[0](y)`";
  expect(brokenLinks("README.md", page)).toEqual(["gone.md", "#gone"]);
});
