import { rmSync, writeFileSync } from "node:fs";
import { describe, expect, test, vi } from "vitest";
import { coded, testPool } from "../support/in-process.js";
import { MODES, setUp, tempFile, underWay } from "./support.js";

const failing = new URL("fixtures/failing.js", import.meta.url);

describe.each(MODES)("in a %s", (mode) => {
  function duringOutage(options = {}) {
    const outage = tempFile();
    writeFileSync(outage, "");
    const isolated = setUp(
      { mode, init: "hangDuringOutage", data: outage, killAfter: 50, ...options },
      failing,
    );
    isolated.work.on("reap", () => rmSync(outage, { force: true }));
    return isolated;
  }

  test("a runner whose init hangs is replaced once a call has timed out", async () => {
    const { submit, errors } = duringOutage();
    await expect(submit("ping", 0, { timeout: 50 }).await()).rejects.toEqual(coded("JOB_TIMEOUT"));
    expect(await submit("ping")).toBe("pong");
    expect(errors).toContainEqual(coded("AWAIT_TIMEOUT"));
  });

  test("a runner whose init hangs is replaced after initTimeout", async () => {
    expect(await duringOutage({ initTimeout: 500 }).submit("ping")).toBe("pong");
  });

  test("an init that is slower than initTimeout gets through in the end", async () => {
    const { submit } = setUp({ mode, init: "startSlowly", initTimeout: 1000 }, failing);
    expect(await submit("ping")).toBe("pong");
  });

  test("a cleanup that has to be killed is reported", async () => {
    const { work, submit, errors } = setUp(
      { mode, init: "hangInCleanup", killAfter: 500 },
      failing,
    );
    await submit("ping");
    await work.stop();
    expect(errors).toEqual([coded("STOPPED")]);
  });

  test("an aborted handler's own error is reported to its pool", async () => {
    const [{ work, errors }, pool] = [setUp({ mode, killAfter: "10s" }, failing), testPool()];
    const [job] = pool.asyncPerformMany([0], work.task("failRollback"));
    await underWay(job);
    job.cancel();
    await pool.idle();
    expect({ pool: pool.errors, isolate: errors }).toMatchObject({
      pool: [{ message: "rollback failed" }],
      isolate: [],
    });
  });

  test("an aborted direct call's own error is reported to the isolate", async () => {
    const { work, errors } = setUp({ mode, killAfter: "10s" }, failing);
    const controller = new AbortController();
    const call = work.task("failRollback")(0, {
      signal: controller.signal,
      progress: () => controller.abort("enough"),
    });
    await expect(call).rejects.toBe("enough");
    await expect.poll(() => errors).toMatchObject([{ message: "rollback failed" }]);
  });

  test("a getter that throws costs an error only that field", async () => {
    await expect(setUp({ mode }, failing).submit("throwWithGetters").await()).rejects.toMatchObject(
      {
        status: 502,
        body: "[could not be read]",
        request: { url: "/a", socket: "[could not be read]" },
      },
    );
  });

  test("an undefined variable in env is removed", async () => {
    vi.stubEnv("JOBWARDEN_SECRET", "kept from the runner");
    const { submit } = setUp({ mode, env: { JOBWARDEN_SECRET: undefined } });
    expect(await submit("env", "JOBWARDEN_SECRET").finally(vi.unstubAllEnvs)).toBeUndefined();
  });

  test("a context can be spread on both sides", async () => {
    const { work, pool } = setUp({ mode }, failing);
    const keys = await pool.asyncPerform((ctx) =>
      work.task("describeContext")({ ...ctx, db() {}, index() {} }),
    );
    expect(keys).toEqual([
      "id",
      "attempt",
      "attempts",
      "index",
      "notes",
      "signal",
      "note",
      "progress",
    ]);
  });

  test("enterWith in one call is not seen by the next", async () => {
    const { work, pool } = setUp({ mode }, failing);
    expect(await pool.map([1, 2, 3], work.task("enter"))).toEqual(Array(3).fill(undefined));
  });
});
