import { describe, expect, test } from "vitest";
import { range } from "../../support/index.js";
import { connect, isSkipped, newUrl, openProbe, openStore, schemaOf } from "./support.js";

describe.skipIf(isSkipped)("the hints of a PostgreSQL store", () => {
  async function listening() {
    const url = newUrl();
    const p = await openProbe({ url });
    const hints = new Set();
    const store = await openStore({ url });
    store.listen((hint) => hints.add(hint));
    await expect.poll(() => hints.size).toBe(3);
    hints.clear();
    return { url, p, store, hints };
  }

  test("tell another store that jobs are ready, have ended, or are to be stopped", async () => {
    const { p, hints } = await listening();
    const id = await p.add();
    await expect.poll(() => [...hints]).toEqual(["ready"]);
    await p.run(id);
    await expect.poll(() => [...hints]).toEqual(["ready", "ended"]);
    await p.store.broadcast({ id: "c", body: "0" }, null);
    await expect.poll(() => [...hints]).toEqual(["ready", "ended", "inbox"]);
  });

  test("follow the last enqueue of a burst, even from a store that then closes", async () => {
    const { p, store } = await listening();
    let seen = 0;
    store.listen(async () => {
      const { enqueued } = await store.stats().catch(() => ({ enqueued: 0 }));
      seen = Math.max(seen, enqueued);
    });
    await Promise.all(range(100).map(() => p.add()));
    await p.store.close();
    await expect.poll(() => seen).toBe(100);
  });

  test("are fewer than the enqueues of a burst, and carry nothing of the jobs", async () => {
    const { url, p } = await listening();
    const user = await connect(url);
    const payloads = [];
    user.on("notification", ({ payload }) => payloads.push(payload));
    await user.query(`LISTEN ${schemaOf(url)}`);
    await Promise.all(range(200).map(() => p.add({ input: '"secret"' })));
    await p.store.close();
    await user.query("SELECT 1");
    expect(new Set(payloads)).toEqual(new Set(["ready"]));
    expect(payloads.length).toBeLessThan(100);
  });
});
