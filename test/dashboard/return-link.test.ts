import { createDashboard } from "jobwarden/dashboard";
import { expect, test } from "vitest";
import { inChromium, open } from "./browser.js";
import { served, testQueue } from "./support.js";

test.each(["javascript:alert(1)", "admin", "http://"])("returnTo refuses %s", (returnTo) => {
  expect(() => createDashboard({ authorize: () => true, returnTo })).toThrow(
    /returnTo must be a path/,
  );
});

inChromium("the link back to the application", () => {
  test("leads to returnTo, and fits on a narrow screen", async () => {
    const { url } = await served({ queue: await testQueue(), returnTo: "/admin?tab=jobs" });
    const page = await open(url, { viewport: { width: 360, height: 700 } });
    expect(await page.getByRole("link", { name: "Back to the app" }).getAttribute("href")).toBe(
      "/admin?tab=jobs",
    );
    expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
  });
});
