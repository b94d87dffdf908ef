import { expect, test, vi } from "vitest";
import { SLOW } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

test("the second worker resumes at the step that the first was killed in", async () => {
  const { code, stdout, stderr } = await launch(example("resume-after-kill")).ended;
  expect(code, stderr).toBe(0);
  expect(stdout.trimEnd().split("\n")).toEqual([
    "first worker: rendering chapter 1",
    "first worker: rendering chapter 2",
    "first worker: rendering chapter 3",
    "the first worker got SIGKILL, and the job is still running",
    "second worker: rendering chapter 3",
    "second worker: rendering chapter 4",
    "100 pages, after 1 lost worker and 0 failed attempts",
  ]);
});
