import { expect, test, vi } from "vitest";
import { range, SLOW } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

test("an import that is killed halfway fetches only the pages without a checkpoint, and joins", async () => {
  const { code, stdout, stderr } = await launch(example("resumable-import")).ended;
  expect(code, stderr).toBe(0);
  expect(stdout).toContain("ended with SIGKILL");
  const left = [...stdout.matchAll(/(\w+): \w+, (\d) of 6 pages stored/g)];
  const missing = left.flatMap(([, region, stored]) =>
    range(6 - stored).map((index) => `${region} ${6 - index}`),
  );
  expect(left).toHaveLength(4);
  expect(missing.length).toBeOneOf([12, 13]);
  expect(stdout.match(/(?<=second worker: fetched ).*/g).sort()).toEqual(missing.sort());
  expect(stdout.match(/.*listed the regions/g)).toEqual(["first worker: listed the regions"]);
  expect(stdout).toContain(`The orders come to ${(4 * 300 * 301) / 2}, from 5 jobs.`);
});
