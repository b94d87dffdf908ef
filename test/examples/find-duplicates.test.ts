import { chmodSync, linkSync, mkdirSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { root, SLOW, tempFolder } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

const command = example("find-duplicates");

function folderWith(files) {
  const folder = tempFolder();
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

test("npm start lists the duplicates in a folder relative to where it is typed", async () => {
  const cwd = folderWith({
    "my files/a": "same",
    "my files/deep/er/b": "same",
    "my files/equal-size": "diff",
    "my files/long-1": "longer text",
    "my files/long-2": "longer text",
    outside: "same",
  });
  const run = launch(["npm", "--silent", "--prefix", root, "start", "--", "my files"], { cwd });
  const { code, stdout, stderr } = await run.ended;
  expect(stdout.split("\n")).toEqual([
    "2 copies, 11 B wasted",
    "  long-1",
    "  long-2",
    "2 copies, 4 B wasted",
    "  a",
    "  deep/er/b",
    "Duplicate sets: 2. Wasted: 15 B. Unreadable: 0.",
    "",
  ]);
  expect(stderr).not.toContain("%");
  expect(code).toBe(0);
});

test("without a folder it searches the installed packages", async () => {
  const run = launch(command);
  await run.printed(/Hashing .*\n/);
  expect(run.stderr).toContain(join(root, "node_modules"));
});

test("links and empty files are not duplicates", async () => {
  const folder = folderWith({ a: "text", "empty-1": "", "empty-2": "" });
  linkSync(join(folder, "a"), join(folder, "hard"));
  symlinkSync("a", join(folder, "soft"));
  symlinkSync(".", join(folder, "loop"));
  const { stdout } = await launch([...command, folder]).ended;
  expect(stdout).toBe("Duplicate sets: 0. Wasted: 0 B. Unreadable: 0.\n");
});

test("an unreadable file or folder is reported once and the search goes on", async () => {
  const folder = folderWith({ a: "same", b: "same", locked: "same", "shut/c": "same" });
  chmodSync(join(folder, "locked"), 0);
  chmodSync(join(folder, "shut"), 0);
  onTestFinished(() => chmodSync(join(folder, "shut"), 0o700));
  // Root reads everything, unless it gives up the right to.
  const asUser =
    process.getuid() === 0 ? ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] : [];
  const { code, stdout, stderr } = await launch([...asUser, ...command, folder]).ended;
  expect(stderr.split("\n").filter((line) => line.includes("EACCES"))).toEqual([
    `Cannot read ${folder}/shut: EACCES`,
    `Cannot read ${folder}/locked: EACCES`,
  ]);
  expect(stdout).toContain("Duplicate sets: 1. Wasted: 4 B. Unreadable: 2.");
  expect(code).toBe(0);
});

test.runIf(process.platform === "linux")("a terminal shows a progress bar", async () => {
  const line = [...command, folderWith({ a: "same", b: "same" })].map((word) => `'${word}'`);
  const { stdout } = await launch(["script", "-qec", line.join(" "), "/dev/null"]).ended;
  expect(stdout).toMatch(/█+░+ 50%.*█+ 100%.*2 copies/s);
});

test("Ctrl-C cancels the hashing and exits with 130", async () => {
  const folder = folderWith({ a: "", b: "" });
  // Sparse: they take no room, and minutes to read.
  for (const name of ["a", "b"]) truncateSync(join(folder, name), 2 ** 37);
  const run = launch([...command, folder]);
  await run.printed(/Hashing/);
  run.child.kill("SIGINT");
  expect(await run.ended).toEqual({
    code: 130,
    stdout: "",
    stderr: expect.stringMatching(/^Hashing .*\nInterrupted\. Jobs cancelled: 2\.\n$/),
  });
});

test("a path that is not a folder is refused", async () => {
  const { code, stderr } = await launch([...command, join(tempFolder(), "gone")]).ended;
  expect(stderr).toContain("gone is not a folder");
  expect(code).toBe(2);
});
