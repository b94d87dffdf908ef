import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished } from "vitest";

const executablePath = ["chromium", "chromium-browser", "google-chrome"]
  .flatMap((name) => (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, name)))
  .find(existsSync);

/** They keep the browser off the network. */
const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

let browser;

/** A `describe` with a browser. Without Chromium it says that it is skipped, which in CI is an error. */
export function inChromium(title, tests) {
  if (!executablePath) {
    if (process.env.CI) throw new Error("The dashboard's tests need chromium on PATH");
    process.stderr.write(`Skipped the browser tests of ${title}: chromium is not on PATH\n`);
  }
  describe.skipIf(!executablePath)(title, { timeout: 60_000 }, () => {
    beforeAll(async () => {
      browser = await chromium.launch({ executablePath, args: FLAGS });
    });
    afterAll(() => browser?.close());
    tests();
  });
}

/** Opens a page. A script error, a breach of the policy or an `alert` on it fails the test. */
export async function open(url, options = {}) {
  const page = await browser.newPage(options);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (message) => {
    if (message.type() === "error" && !message.text().startsWith("Failed to load resource"))
      faults.push(message.text());
  });
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.clock.install();
  await page.goto(url);
  return page;
}

/** For `toContain` and `toMatch`: the text of an element, on one line. Each check first advances the page's clock to its next poll. */
export function textOf(page, selector = "main") {
  return expect.poll(
    async () => {
      await page.clock.fastForward(2000);
      return (await page.locator(selector).allInnerTexts()).join(" ").replace(/\s+/g, " ");
    },
    { interval: 50, timeout: 30_000 },
  );
}

/** Clicks the button of exactly this name. */
export const press = (scope, name) => scope.getByRole("button", { name, exact: true }).click();
