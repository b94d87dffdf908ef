import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { range, untilAborted } from "../support/index.js";
import { inChromium, open, press, textOf } from "./browser.js";
import { served, statesOf, testQueue } from "./support.js";

const MARKUP = "<img src=x onerror=alert(1)></script>";

inChromium("the job pages", () => {
  test("the list filters and pages, and the back button undoes each", async () => {
    const queue = await testQueue();
    await queue.enqueue("fail", "Out of paper");
    await queue.drain();
    await queue.enqueueMany("echo", range(30), { queue: "mail" });
    const page = await open(`${(await served({ queue })).url}#/jobs`);
    await textOf(page).toContain("31 jobs");
    await page.getByLabel("Queue").selectOption("mail");
    await textOf(page).toContain("30 jobs");
    await page.getByRole("link", { name: "Older" }).click();
    await expect.poll(() => page.locator("tbody tr").count()).toBe(5);
    await page.goBack();
    await page.goBack();
    await textOf(page).toContain("31 jobs");
    await page.getByLabel("Task", { exact: true }).fill("fail");
    await queue.enqueue("echo", 1);
    await textOf(page).toContain("32 jobs");
    await page.keyboard.press("Enter");
    await textOf(page).toMatch(/1 job, .*Error: Out of paper/);
    await page.getByRole("link", { name: "Finished" }).click();
    await textOf(page).toContain("No jobs match");
  });

  test("the chosen jobs are cancelled, retried and removed, but only once that is confirmed", async () => {
    const queue = await testQueue();
    const jobs = await queue.enqueueMany("echo", range(3));
    const page = await open(`${(await served({ queue })).url}#/jobs`);
    const choose = async (...chosen) => {
      for (const { id } of chosen) await page.getByLabel(`Select job ${id}`).check();
    };
    await choose(jobs[0], jobs[1]);
    await press(page, "Remove");
    await page.keyboard.press("Escape");
    await press(page, "Cancel");
    await press(page, "Cancel 2 jobs");
    await textOf(page, ".toast").toContain("Cancelled 2 jobs");
    expect(await statesOf(queue, jobs)).toEqual(["cancelled", "cancelled", "waiting"]);
    for (const [job, verb] of [
      [jobs[0], "Retry"],
      [jobs[1], "Remove"],
    ]) {
      await choose(job);
      await press(page, verb);
      await press(page, `${verb} 1 job`);
      await page.getByText("newest first").waitFor();
    }
    expect(await statesOf(queue, jobs)).toEqual(["waiting", undefined, "waiting"]);
  });

  test("selecting all takes every page of the filter, and no job that came later", async () => {
    const queue = await testQueue();
    const other = await queue.enqueue("hang");
    await queue.enqueueMany("echo", range(60));
    const page = await open(`${(await served({ queue })).url}#/jobs?task=echo`);
    await page.getByLabel("Select this page").check();
    await press(page, "Select all 60");
    const later = await queue.enqueue("echo", 0);
    await press(page, "Remove");
    await press(page, "Remove 60 jobs");
    await textOf(page).toContain("1 job,");
    expect((await queue.jobs()).jobs.map(({ id }) => id)).toEqual([later.id, other.id]);
  });

  test("a job's page follows its progress, steps and attempts, and links its relatives", async () => {
    const report = async (_, { step, attempt, progress, signal }) => {
      await step("query", () => ({ rows: 12 }));
      if (attempt === 1) throw new RangeError("Too many rows");
      progress(40);
      await untilAborted(signal);
    };
    const queue = await testQueue({ tasks: { report } });
    const parent = await queue.enqueue("echo", "first");
    const job = await queue.enqueue(
      "report",
      { month: 5 },
      { parents: [parent], attempts: 2, backoff: 0 },
    );
    await queue.enqueue("hang", null, { parents: [job] });
    const page = await open(`${(await served({ queue })).url}#/job?id=${job.id}`);
    await textOf(page).toContain("waiting for its parents Cancel Remove");
    await queue.work();
    await textOf(page).toMatch(
      /40%.*"month": 5.*query { "rows": 12 }.*Attempt 1 RangeError: Too many rows/,
    );
    await textOf(page, ".graph").toBe("echo #1 · finished report #2 · running hang #3 · waiting");
    expect(await page.locator(".graph path").count()).toBe(2);

    await press(page, "Cancel");
    await press(page, "Cancel job");
    await textOf(page).toContain("Cancelled from the dashboard");
    await page.locator(".graph").getByText("echo").click();
    await textOf(page).toContain('Result Download "first"');
    const [download] = await Promise.all([
      page.waitForEvent("download"),
      press(page, "Download result"),
    ]);
    expect(readFileSync(await download.path(), "utf8")).toBe('"first"');
    await parent.remove();
    await textOf(page).toContain("There is no job 1");
  });

  test("markup and control characters stay text on every page, which fits a phone", async () => {
    const text = `${MARKUP}\u001b[31m\u0000\u0085\u202e${"W".repeat(300)}`;
    const name = `${MARKUP}#?&/\u202e${"W".repeat(100)}`;
    const run = async (_, { step }) => {
      await step(text, () => text);
      throw new Error(text);
    };
    const queue = await testQueue({ tasks: { [name]: { run, queue: name } } });
    const job = await queue.enqueue(name, { [text]: text }, { notes: { [text]: text }, key: text });
    await queue.enqueue(name, text, { parents: [job] });
    await queue.lock(name, "1h");
    await queue.schedule(name, { every: "1h", task: name, input: text });
    await queue.work({ name: text, status: text });
    await job.outcome();
    const { url } = await served({ queue });
    const page = await open(url, { viewport: { width: 360, height: 740 } });
    const titles = {
      overview: "Overview",
      jobs: "Jobs",
      "job?id=1": "Job 1",
      failures: "Failures",
      workers: "Workers",
      locks: "Locks",
      schedules: "Schedules",
      process: "Process",
    };
    for (const [route, title] of Object.entries(titles)) {
      await page.goto(`${url}#/${route}`);
      await expect.poll(() => page.title()).toContain(title);
      await textOf(page).toContain(MARKUP);
      const shown = await page.locator("main").textContent();
      expect(shown).toContain("\\u202e");
      expect(shown).not.toMatch(/[^\P{Cc}\n]|\u202e/u);
      expect(await page.locator("main img, main script").count()).toBe(0);
      const overflowing = (elements) =>
        elements.filter((each) => each.scrollWidth > each.clientWidth).length;
      expect(
        await page.locator("html, .card, .table, .top nav").evaluateAll(overflowing),
        route,
      ).toBe(0);
    }
    await page.goto(`${url}#/overview`);
    await page.getByRole("button", { name: /^Pause queue <img/ }).click();
    await expect.poll(async () => (await queue.stats()).queues[name].paused).toBe(true);
  });

  test("a job is found and removed by keyboard alone, and polls do not move the focus", async () => {
    const queue = await testQueue();
    const job = await queue.enqueue("echo", 1, { delay: "1d" });
    const page = await open((await served({ queue })).url);
    await textOf(page).toContain("Waiting 1");
    await page.keyboard.type(`/${job.id}\n`);
    await textOf(page).toContain("#1 echo");
    await textOf(page, "main:focus").toContain("#1 echo");
    for (const _ of range(3)) await page.keyboard.press("Tab");
    await job.note({ seen: true });
    await textOf(page).toContain("seen true");
    await textOf(page, ":focus").toBe("Remove");
    await page.keyboard.press("Enter");
    await textOf(page, ":focus").toBe("Back");
    await page.keyboard.press("Tab");
    await page.keyboard.press("Enter");
    await textOf(page).toContain("No jobs yet");
  });
});
