import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const source = fileURLToPath(new URL("src", import.meta.url));

const shared = {
  testTimeout: 30_000,
  hookTimeout: 60_000,
  restoreMocks: true,
  expect: { requireAssertions: true, poll: { timeout: 15_000, interval: 10 } },
};

export default defineConfig({
  test: {
    globalSetup: "test/support/global-setup.ts",
    // Many tests wait for a process or a server, which leaves two cores room for a third.
    maxWorkers: 3,
    // Many tests fail a job on purpose, which is printed.
    silent: "passed-only",
    projects: [
      {
        // These tests import the package by name and get its source. Processes that they start get dist/.
        resolve: {
          alias: [
            { find: /^jobwarden$/, replacement: `${source}/index.ts` },
            {
              find: /^jobwarden\/(sqlite|postgres|redis)$/,
              replacement: `${source}/store/$1/index.ts`,
            },
            { find: /^jobwarden\/(.+)$/, replacement: `${source}/$1/index.ts` },
          ],
        },
        test: {
          ...shared,
          name: "source",
          include: ["test/**/*.test.ts"],
          exclude: ["test/integrations/**"],
        },
      },
      {
        // These get the packed package, beside other libraries and tools.
        test: {
          ...shared,
          name: "integrations",
          include: ["test/integrations/*.test.ts"],
          globalSetup: "test/integrations/set-up.ts",
          testTimeout: 600_000,
        },
      },
    ],
  },
});
