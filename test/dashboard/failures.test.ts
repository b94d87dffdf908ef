import { expect, test } from "vitest";
import { range } from "../support/index.js";
import { inChromium, open, press, textOf } from "./browser.js";
import { served, statesOf, testQueue } from "./support.js";

test("a group's retry skips jobs of other groups, jobs that have changed, and jobs that joined later", async () => {
  const outcomes = new Map();
  const sync = (n) => {
    if (outcomes.get(n) !== "ok") throw new Error(outcomes.get(n) ?? `No user ${n}`);
  };
  const queue = await testQueue({ tasks: { sync } });
  const client = await served({ queue });
  const [same, finished, changed, removed] = await queue.enqueueMany("sync", range(4));
  const otherTask = await queue.enqueue("fail", "No user 9");
  await queue.drain();
  const [group] = (await client.read("failures")).groups;
  expect(group).toMatchObject({ task: "sync", error: "Error: No user *", count: 4 });

  outcomes.set((await finished.info()).input, "ok").set((await changed.info()).input, "Disk full");
  await Promise.all([finished.retry(), changed.retry(), removed.remove()]);
  const later = await queue.enqueue("sync", 50);
  await queue.drain();
  const retry = (ids) => client.post("failures/retry", { group: group.id, ids });
  expect((await retry([])).body).toEqual({ changed: 0 });
  expect((await retry(undefined)).status).toBe(400);
  expect((await retry(range(1001).map(String))).status).toBe(400);
  expect((await retry([...group.jobs, otherTask.id])).body).toEqual({ changed: 1 });
  expect(await statesOf(queue, [same, finished, changed, otherTask, later])).toEqual([
    "waiting",
    "finished",
    "failed",
    "failed",
    "failed",
  ]);
});

test("a group that is gone matches no job", async () => {
  const queue = await testQueue();
  await queue.enqueue("fail", "no");
  await queue.drain();
  const client = await served({ queue });
  const { body } = await client.post("jobs/remove", { filter: { failure: "gone" } });
  expect(body).toEqual({ changed: 0 });
});

test("large jobs end the reading early, and the answer stays small", async () => {
  const upload = () => Promise.reject(new Error("y".repeat(50_000)));
  const queue = await testQueue({ tasks: { upload } });
  await queue.enqueueMany("upload", Array(4).fill("x".repeat(12_000_000)));
  await queue.drain();
  const failures = await (await served({ queue })).read("failures");
  expect(failures).toMatchObject({ examined: 3, total: 4, next: "2" });
  expect(JSON.stringify(failures).length).toBeLessThan(1500);
});

inChromium("the failures page", () => {
  test("it groups failed jobs, lists a group, and retries it once that is confirmed", async () => {
    const queue = await testQueue();
    const jobs = await queue.enqueueMany("fail", ["No user 1", "Disk full", "No user 22"]);
    await queue.drain();
    const page = await open(`${(await served({ queue, readOnly: true })).url}#/failures`);
    await textOf(page).toMatch(
      /3 failed jobs in 2 groups.*No user \* Latest: .* 2 jobs.*Disk full/,
    );
    expect(await page.locator("main button").count()).toBe(0);

    await page.goto(`${(await served({ queue })).url}#/failures`);
    await page.getByRole("link", { name: "2 jobs" }).click();
    await textOf(page, "tbody .name").toBe("#3 fail #1 fail");
    await page.goBack();
    await press(page, "Retry fail: Error: Disk full");
    await press(page, "Back");
    await press(page, "Retry fail: Error: No user *");
    await press(page, "Retry 2 jobs");
    await textOf(page).toContain("1 failed job in 1 group");
    expect(await statesOf(queue, jobs)).toEqual(["waiting", "failed", "waiting"]);
  });

  test("it says when it has examined only the newest jobs, and retries only those", async () => {
    const queue = await testQueue();
    await queue.enqueueMany("fail", Array(1002).fill("no"));
    await queue.drain({ concurrency: 100 });
    const page = await open(`${(await served({ queue })).url}#/failures`);
    await textOf(page).toContain("Only the newest 1,000 of 1,002 failed jobs");
    await press(page, "Retry fail: Error: no");
    await textOf(page, "dialog").toContain("Older jobs with this error stay failed");
    await press(page, "Retry 1,000 jobs");
    await textOf(page).toContain("2 failed jobs in 1 group");
    expect((await queue.jobs({ states: ["failed"] })).jobs.map(({ id }) => id)).toEqual(["2", "1"]);
  });
});
