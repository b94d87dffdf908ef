import { createPool, pipeline, supervise } from "jobwarden";
import { serveDashboard } from "jobwarden/dashboard";
import { expect, test, vi } from "vitest";
import { gate, range, untilAborted } from "../support/index.js";
import { inChromium, open, press, textOf } from "./browser.js";
import { FRAMEWORKS, mounted, PATH } from "./servers.js";
import { EAGER, served, statesOf, testQueue } from "./support.js";

inChromium("the operating pages", () => {
  test("each empty page says how to fill it, and the overview then follows the queue", async () => {
    const queue = await testQueue();
    const page = await open((await served({ queue })).url);
    const hints = {
      Jobs: "queue.enqueue",
      Workers: "jobwarden worker",
      Schedules: "queue.schedule",
      Locks: "queue.lock",
      Process: "createDashboard",
      Overview: "No jobs yet",
    };
    for (const [name, hint] of Object.entries(hints)) {
      await page.getByRole("link", { name, exact: true }).click();
      await textOf(page).toContain(hint);
    }
    await queue.enqueueMany("echo", range(5));
    await queue.enqueue("fail", "no");
    await textOf(page).toContain("no worker is running");
    await queue.drain();
    await textOf(page, "tbody").toContain("default 0 0 5 1 0");
    await page.getByRole("img", { name: "Last 24 hours: 5 finished · 1 failed" }).waitFor();
    await press(page, "Pause queue default");
    await textOf(page, "tbody").toContain("default paused");
    await press(page, "Resume queue default");
    await expect.poll(async () => (await queue.stats()).queues.default.paused).toBe(false);
  });

  test("throughput is the jobs that ended between two polls, and a frozen page does not poll", async () => {
    const queue = await testQueue();
    const page = await open((await served({ queue })).url);
    await page.getByText("No jobs yet").waitFor();
    await press(page, "Live");
    await page.getByRole("button", { name: "Frozen" }).waitFor();
    await queue.enqueueMany("echo", range(1000));
    await queue.drain({ concurrency: 100 });
    await page.clock.fastForward(500_000);
    expect(await page.locator("main").innerText()).toContain("No jobs yet");
    await press(page, "Frozen");
    const rate = await page.getByText(/^[12](\.\d+)? jobs\/s$/).innerText();
    expect(Number.parseFloat(rate)).toBeCloseTo(2, 0);
  });

  test("a worker is resized, paused and resumed, and its job signalled and stopped", async () => {
    const queue = await testQueue({ onError() {} });
    const worker = await queue.work({ ...EAGER, name: "main" });
    const job = await queue.enqueue("hang");
    const page = await open(`${(await served({ queue })).url}#/workers`);
    await press(page, "Resize… main");
    await page.getByLabel("Jobs at once").fill("7");
    await page.keyboard.press("Enter");
    await textOf(page).toContain("1 of 7");
    await press(page, "Pause main");
    await textOf(page).toContain("main paused");
    expect(worker.stats().concurrency).toBe(0);
    await press(page, "Resume… main");
    await press(page, "Resume");
    await expect.poll(() => worker.stats().concurrency).toBe(7);

    const broadcast = vi.spyOn(queue, "broadcast");
    await press(page, "Signal a job… on main");
    await page.locator("dialog select").last().selectOption("SIGHUP");
    await press(page, "Send");
    await expect
      .poll(() => broadcast.mock.calls)
      .toEqual([["kill", ["SIGHUP", job.id], [worker.id]]]);
    await press(page, "Stop a job… on main");
    await press(page, "Stop");
    await expect.poll(() => statesOf(queue, [job])).toEqual(["failed"]);
  });

  test("a lock is released, and a schedule paused, resumed and removed", async () => {
    const queue = await testQueue();
    await Promise.all([queue.lock("import", "1d"), queue.lock("export", "1d")]);
    await queue.schedule("nightly", { cron: "0 3 * * *", task: "echo" });
    const page = await open(`${(await served({ queue })).url}#/locks`);
    await page.getByLabel("Name contains").fill("imp");
    await page.keyboard.press("Enter");
    await expect.poll(() => page.locator("tbody .name").allInnerTexts()).toEqual(["import"]);
    await press(page, "Release import");
    await press(page, "Release");
    await expect.poll(() => queue.locks()).toMatchObject([{ name: "export" }]);
    await page.getByRole("link", { name: "Schedules" }).click();
    await press(page, "Pause nightly");
    await textOf(page).toMatch(/0 3 \* \* \* UTC.*paused/);
    await press(page, "Resume nightly");
    await expect.poll(() => queue.schedules()).toMatchObject([{ paused: false }]);
    await press(page, "Remove nightly");
    await press(page, "Remove");
    await expect.poll(() => queue.schedules()).toEqual([]);
  });

  test.each(FRAMEWORKS)(
    "in %s, without a queue or a last slash, it shows the live tree",
    async (framework) => {
      await using app = await supervise(
        [
          { id: "images", start: () => createPool({ size: 2 }) },
          { id: "etl", start: () => pipeline().stage("parse", Number) },
          { id: "ticker", run: ({ signal }) => untilAborted(signal) },
        ],
        { name: "app", onError() {} },
      );
      const page = await open((await mounted(framework, { authorize: () => true })) + PATH);
      await textOf(page).toMatch(
        /app supervisor.*images pool.*etl pipeline.*parse stage.*ticker actor/,
      );
      const work = gate();
      app.child("images").performMany(range(5), () => work.opened);
      app.child("ticker").kill();
      await textOf(page).toMatch(/running 2 waiting 3.*restarts 1/);
      expect(await page.locator(".squares .running").count()).toBe(2);
      work.open();
    },
  );

  test("it asks for the token, keeps it through a reload, and offers no change when read-only", async () => {
    const queue = await testQueue();
    await queue.enqueue("echo", 1);
    const page = await open(
      `${(await served({ queue, token: "s3cret", readOnly: true })).url}#/jobs`,
    );
    await page.getByLabel("Token").fill("wrong");
    await page.keyboard.press("Enter");
    await textOf(page).toContain("That is not its token");
    await page.getByLabel("Token").fill("s3cret");
    await page.keyboard.press("Enter");
    await textOf(page).toContain("#1 echo");
    await page.reload();
    await textOf(page, "body").toMatch(/read-only.*#1 echo/);
    expect(await page.getByRole("checkbox").count()).toBe(0);
    await page.getByRole("link", { name: "#1" }).click();
    await textOf(page, "main button").toBe("Download");
  });

  test("it keeps its figures through an outage, says so, and recovers", async () => {
    const queue = await testQueue();
    await queue.enqueue("echo", 1);
    const server = await serveDashboard({ queue, port: 0 });
    const page = await open(server.url);
    await textOf(page).toContain("Waiting 1");
    await server.close();
    await textOf(page, "body").toMatch(/Offline.*cannot be reached.*Waiting 1/);
    await queue.enqueue("echo", 2);
    await served({ queue, port: Number(new URL(server.url).port) });
    await textOf(page, "body").toMatch(/Live.*Waiting 2/);
  });

  test("its colours follow the system until they are switched, which it remembers", async () => {
    const page = await open((await served({})).url, { colorScheme: "dark" });
    // The red channel of the background: below 128 it is dark.
    const brightness = async () => {
      await page.getByRole("heading", { name: "This process" }).waitFor();
      const colour = await page.evaluate(
        () => getComputedStyle(document.documentElement).backgroundColor,
      );
      return Number(/\d+/.exec(colour)[0]);
    };
    expect(await brightness()).toBeLessThan(128);
    await press(page, "Switch between light and dark");
    expect(await brightness()).toBeGreaterThanOrEqual(128);
    await page.reload();
    expect(await brightness()).toBeGreaterThanOrEqual(128);
  });
});
