import { expect, test } from "vitest";
import { project } from "./support.js";

test("failures groups by task and error, takes filters, and says where it stopped", async () => {
  const { run, json, open } = project();
  const fail = (message) => Promise.reject(new Error(message));
  const queue = await open({ tasks: { mail: fail, sync: fail } });
  expect(await run("failures")).toEqual({ code: 0, stdout: "", stderr: "No failed jobs match\n" });
  await queue.enqueueMany("mail", ["No user 1", "Disk full", "No user 22"]);
  await queue.enqueue("sync", "No user 3", { key: "ann" });
  await queue.drain();

  expect((await run("failures")).stdout).toMatch(/^JOBS .*\n +2 +mail .* Error: No user \*\n +1 /);
  expect(await json("failures --key ann")).toMatchObject({
    groups: [{ task: "sync", error: "Error: No user 3", count: 1, jobs: ["4"] }],
    examined: 1,
    total: 1,
    next: null,
  });
  expect((await run("failures --limit 3")).stderr).toBe(
    "Examined 3 of 4 failed jobs. For older ones, add --before 2\n",
  );
  expect(await json("failures --before 2")).toMatchObject({ groups: [{ jobs: ["1"] }], total: 4 });
  expect(await json("failures --limit 4")).toMatchObject({ examined: 4, next: null });
  expect((await run("failures --state waiting")).code).toBe(2);
});
