import type { Store } from "../../store/index.js";
import { claims } from "./claims.js";
import { duplicates } from "./duplicates.js";
import { endings } from "./endings.js";
import { graphs } from "./graphs.js";
import { jobs } from "./jobs.js";
import { limits } from "./limits.js";
import { names } from "./names.js";
import { operations } from "./operations.js";
import { order } from "./order.js";
import { newHeartbeat, Probe } from "./probe.js";
import { waits } from "./waits.js";

/** One check of a store. `run` rejects if the store fails it. */
export interface ConformanceCheck {
  name: string;
  run(): Promise<void>;
}

/**
 * The checks that every `Store` must pass, for any test runner. `open` is called for each, and must
 * give an empty store that reads the time from `now`. The check closes it. A store without a
 * `version` is held only to the rules of version 1.
 *
 * @example
 * ```ts
 * import { sqliteStore } from "jobwarden/sqlite";
 * import { storeConformance } from "jobwarden/testing";
 *
 * const checks = storeConformance(({ now }) => sqliteStore({ path: ":temp:", now }));
 * for (const { name, run } of checks) {
 *   await run(); // Or give it to your test runner: test(name, run)
 *   console.log(`passed: ${name}`);
 * }
 * ```
 */
export function storeConformance(
  open: (options: { now: () => number }) => Store | Promise<Store>,
): ConformanceCheck[] {
  const version2Checks = { ...order, ...endings, ...duplicates, ...names, ...waits };
  const checks = { ...jobs, ...claims, ...graphs, ...limits, ...version2Checks, ...operations };
  return Object.entries(checks).map(([name, check]) => ({
    name,
    async run() {
      const clock = { now: Date.UTC(2030, 0, 1, 12, 30) };
      const store = await open({ now: () => clock.now });
      try {
        if (name in version2Checks && store.version === undefined) return;
        await store.heartbeat(newHeartbeat("w"));
        await check(new Probe(store, clock));
      } finally {
        await store.close();
      }
    },
  }));
}
