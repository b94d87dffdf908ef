import { storeConformance } from "jobwarden/testing";
import { describe, expect, test } from "vitest";
import { memoryStore } from "../../src/store/memory/index.js";
import { stores } from "../support/stores.js";

describe.each(stores)("the $name store", ({ open }) => {
  for (const { name, run } of storeConformance(open)) {
    test(name, () => expect(run()).resolves.toBeUndefined());
  }
});

test("the suite catches a store that ignores tokens", async () => {
  const checks = storeConformance((options) => {
    const store = memoryStore(options);
    return { ...store, enqueue: (insertions) => store.enqueue(insertions) };
  });
  await expect(checks.find(({ name }) => name.includes("token")).run()).rejects.toThrow();
});
