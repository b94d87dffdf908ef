import { expect, test } from "vitest";
import { storeUrls } from "./application.js";
import { copyFixture, run, tool } from "./support.js";

test("Jest with no settings can require the package, and exits by itself", async () => {
  const urls = storeUrls();
  const { code, output } = await run(copyFixture("jest"), [tool("jest")], {
    STORE_URLS: urls.join(" "),
  });
  expect(output).toContain(`${3 + urls.length} passed, ${3 + urls.length} total`);
  expect(output).not.toContain("did not exit");
  expect(code).toBe(0);
});
