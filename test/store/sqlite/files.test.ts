import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { createQueue } from "jobwarden/queue";
import { expect, onTestFinished, test, vi } from "vitest";
import { open } from "../../../src/store/sqlite/open.js";
import { coded } from "../../support/in-process.js";
import { range, runScript, tempFolder } from "../../support/index.js";
import { openQueue } from "../../support/queue.js";
import { startRole } from "../../support/queue-process.js";
import { connect, execAndClose } from "./drivers.js";

const echo = (input) => input;
const tempPath = () => join(tempFolder(), "jobs.db");

async function fileWithAJob() {
  const path = tempPath();
  const queue = await openQueue(`sqlite:${path}`, { echo });
  await queue.enqueue("echo", 1);
  await queue.close();
  return path;
}

test("jobs outlive their queue, in a file whose name may be unusual", async () => {
  const store = `sqlite:${join(tempFolder(), "my jobs é #1.db")}`;
  const first = await openQueue(store, { echo });
  const { id } = await first.enqueue("echo", 1);
  await first.close();
  const second = await openQueue(store, { echo }, { create: false });
  await second.drain();
  expect(await (await second.job(id)).await()).toBe(1);
});

test.each([
  [undefined, 1],
  ["full", 2],
])("a file is in WAL mode, and sync %s is SQLite's level %i", async (sync, synchronous) => {
  const { runner, close } = await open({ path: ":temp:", sync });
  onTestFinished(close);
  const settings = runner.db.get("SELECT * FROM pragma_journal_mode, pragma_synchronous");
  expect({ ...settings }).toEqual({ journal_mode: "wal", synchronous });
});

test(":temp: is a file that is gone after close", async () => {
  const folder = tempFolder();
  vi.stubEnv("TMPDIR", folder);
  onTestFinished(() => void vi.unstubAllEnvs());
  const queue = await openQueue("sqlite::temp:?sync=full", { echo });
  await queue.enqueue("echo");
  expect(readdirSync(folder)).toHaveLength(1);
  await queue.close();
  await expect(createQueue({ store: "sqlite::temp:", create: false })).rejects.toEqual(
    coded("NOT_FOUND"),
  );
  expect(readdirSync(folder)).toEqual([]);
});

test.each([
  [
    "is no database",
    /jobs\.db" is not a SQLite database/,
    (path) => writeFileSync(path, "text\n".repeat(500)),
  ],
  [
    "is another program's",
    /belongs to another program.*share=true/,
    (path) => execAndClose(path, "CREATE TABLE t (n)"),
  ],
  [
    "has a newer schema",
    /schema version 99.*Upgrade/,
    (path) => execAndClose(path, "CREATE TABLE jobwarden_meta AS SELECT 99 AS version"),
  ],
])("a file that %s is refused and left as it was", async (_, message, make) => {
  const path = tempPath();
  make(path);
  const before = readFileSync(path);
  await expect(createQueue({ store: `sqlite:${path}` })).rejects.toMatchObject({
    code: "STORE",
    message: expect.stringMatching(message),
  });
  expect([readFileSync(path).equals(before), readdirSync(dirname(path))]).toEqual([
    true,
    ["jobs.db"],
  ]);
});

test("a missing folder or, with create off, a missing file is named", async () => {
  const path = tempPath();
  await expect(createQueue({ store: `sqlite:${path}`, create: false })).rejects.toEqual(
    coded("NOT_FOUND"),
  );
  await expect(createQueue({ store: `sqlite:${path}/inner.db` })).rejects.toThrow(
    /inner\.db" .*(folder|directory)/,
  );
  expect(existsSync(path)).toBe(false);
});

test("a file that is deleted while it is open takes no more jobs", async () => {
  const path = tempPath();
  const queue = await openQueue(`sqlite:${path}`, { echo });
  for (const name of readdirSync(dirname(path))) rmSync(join(dirname(path), name));
  await expect(queue.enqueue("echo")).rejects.toThrow("was deleted while it was open");
});

test("a read-only file is named as that, and left as it was", async () => {
  const path = await fileWithAJob();
  const before = readFileSync(path);
  chmodSync(path, 0o444);
  chmodSync(dirname(path), 0o777);
  // Permissions do not bind root, so the process gives that up once it has loaded the driver.
  const { stdout } = await runScript(`import { createQueue } from "jobwarden/queue";
    await (await createQueue({ store: "sqlite::temp:" })).close();
    if (process.getuid() === 0) process.setuid(65534);
    await createQueue({ store: ${JSON.stringify(`sqlite:${path}`)} })
      .then((queue) => queue.enqueue("echo"))
      .catch((error) => console.log(error.code, error.message));`);
  expect(stdout).toMatch(/^STORE .*jobs\.db" is read-only/);
  expect(readFileSync(path).equals(before)).toBe(true);
});

test("workers in several processes share a file, and run each job once", async () => {
  const store = `sqlite:${tempPath()}`;
  const queue = await openQueue(store);
  const workers = range(2).map(() => startRole("worker", { store }));
  for (const worker of workers) await worker.says("ready");
  const pids = new Set();
  let count = 0;
  for (; pids.size < 2; count += 100) {
    for (const job of await queue.enqueueMany("pid", range(100))) pids.add(await job.await());
  }
  await expect.poll(() => workers.flatMap((worker) => worker.said("recorded"))).toHaveLength(count);
});

test("a write lock that is held for seconds loses nothing and leaves the event loop free", async () => {
  const path = await fileWithAJob();
  const queue = await openQueue(`sqlite:${path}`, { echo });
  const other = connect(path);
  await Promise.all(range(2).map(() => queue.work({ missingAfter: "1s" })));
  await expect.poll(() => queue.stats()).toMatchObject({ finished: 1 });
  other.exec("BEGIN IMMEDIATE");
  const delays = monitorEventLoopDelay({ resolution: 10 });
  delays.enable();
  const enqueued = [];
  for (const n of range(20)) {
    enqueued.push(queue.enqueue("echo", n));
    await sleep(100);
  }
  // The lock is this thread's, so a driver that waited for it would have stood still for its whole timeout.
  delays.disable();
  expect(delays.max / 1e6).toBeLessThan(4000);
  expect(await queue.stats()).toMatchObject({ enqueued: 1 });
  other.exec("COMMIT");
  const jobs = await Promise.all(enqueued);
  expect(await Promise.all(jobs.map((job) => job.await()))).toEqual(range(20));
  expect(jobs.map(({ id }) => Number(id))).toEqual(range(20).map((n) => n + 2));
  expect(await queue.workers()).toHaveLength(2);
});
