import { RetryAfterError } from "jobwarden";
import { expect, test } from "vitest";
import { inChromium, open, press, textOf } from "./browser.js";
import { EAGER, served, testQueue } from "./support.js";

const tasks = {
  approve: (_, ctx) => ctx.waitFor("approval"),
  nap: (_, ctx) => ctx.sleep("rest", "2h"),
  async limited(hold) {
    throw new RetryAfterError("1h", { hold });
  },
};

test("a message that is not taken gets the reason, and a large one is cut short", async () => {
  const queue = await testQueue({ tasks });
  const client = await served({ queue });
  const job = await queue.enqueue("approve");
  await job.send("large", ["x".repeat(100_000), 1n]);
  const cases = [
    [{ name: "a", json: "{" }, 400, /not valid JSON/],
    [{ name: "a", json: "12345678901234567891" }, 400, /would be rounded/],
    [{ json: "1" }, 400, /name must be/],
    [{ name: "large" }, 409, /already has a message/],
  ];
  for (const [body, status, words] of cases) {
    expect(await client.post("job/send", { id: job.id, ...body })).toMatchObject({
      status,
      body: { error: expect.stringMatching(words) },
    });
  }
  const { messages } = await client.read(`job?id=${job.id}`);
  expect(messages).toMatchObject({ total: 1, shown: [{ name: "large", isCut: true }] });
  expect((await client.read(`download?id=${job.id}&part=messages`)).large[0]).toHaveLength(100_000);
});

inChromium("waits, holds and task figures", () => {
  test("the list shows each wait and filters by key, and a job's page sends its message", async () => {
    const queue = await testQueue({ tasks });
    const job = await queue.enqueue("approve", null, { key: "ann" });
    await queue.enqueue("nap", null, { unique: "bob" });
    await queue.enqueue("limited");
    await queue.drain();
    const page = await open(`${(await served({ queue })).url}#/jobs`);
    await textOf(page).toMatch(/postponed 1×.*sleeping, wakes in .*for the message "approval"/);
    await page.getByLabel("Unique key").fill("bob");
    await page.keyboard.press("Enter");
    await textOf(page, "tbody .name").toBe("#2 nap");
    await page.getByLabel("Unique key").fill("");
    await page.getByLabel("Key", { exact: true }).fill("ann");
    await page.keyboard.press("Enter");
    await textOf(page, "tbody .name").toBe("#1 approve");

    await page.getByRole("link", { name: "#1" }).click();
    await textOf(page).toContain("Name approval Times out never");
    expect(await page.locator("main").innerText()).not.toMatch(/Due|Run now/);
    await press(page, "Send the message…");
    await page.getByLabel("Value as JSON").fill("yes");
    await press(page, "Send");
    await page.getByLabel("Value as JSON").fill('{"path":');
    await page.keyboard.type('"a/b"}');
    await press(page, "Send");
    await textOf(page).toContain('Messages Download approval { "path": "a/b" }');
    await queue.drain();
    expect(await job.await()).toEqual({ path: "a/b" });
  });

  test("holds are named in plain words and can be ended, whatever their length", async () => {
    const queue = await testQueue({ tasks: { ...tasks, other: tasks.limited } });
    const key = `"${"k".repeat(300)}"`;
    await queue.enqueue("limited", "key", { key });
    await queue.enqueue("other", "all");
    await queue.drain();
    const page = await open(`${(await served({ queue })).url}#/locks`);
    await textOf(page, "tbody .name").toBe(`Hold on the key "${key}" Hold on the task "other"`);
    await press(page, `End hold on the key "${key}"`);
    await textOf(page, "dialog").toContain("stay delayed");
    await press(page, "End hold");
    await textOf(page, "tbody .name").toBe('Hold on the task "other"');
    await press(page, 'End hold on the task "other"');
    await press(page, "End hold");
    await expect.poll(() => queue.locks()).toEqual([]);
  });

  test("the overview sums each task's attempts over the workers, and names its source", async () => {
    const flaky = (fails) => (fails ? Promise.reject(new Error("no")) : 1);
    const queue = await testQueue({ tasks: { flaky } });
    await Promise.all([queue.work(EAGER), queue.work(EAGER)]);
    await queue.enqueueMany("flaky", [true, false, false, false]);
    const page = await open((await served({ queue })).url);
    await textOf(page).toMatch(/flaky 4 [\d.]+\/s 25% 0 \d+ms Attempts of the last .* heartbeat/);
  });
});
