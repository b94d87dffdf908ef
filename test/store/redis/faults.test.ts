import { describe } from "vitest";
import { faultScenarios } from "../../support/fault-scenarios.js";
import { isSkipped, ownServer } from "./support.js";

describe.skipIf(isSkipped)("a queue on Redis", () => {
  faultScenarios(async () => {
    const { port, restart } = await ownServer({ appendonly: "yes", appendfsync: "always" });
    return { port, restart, urlAt: (at) => `redis://127.0.0.1:${at}?timeout=1s` };
  });
});
