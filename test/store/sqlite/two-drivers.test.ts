// Each case runs in a process of its own, since a driver cannot be unloaded.
import { cpSync, mkdirSync, symlinkSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { runScript, tempFolder } from "../../support/index.js";
import { drivers } from "./drivers.js";

const require = createRequire(import.meta.url);
const findPackageFolder = (name) => dirname(require.resolve(`${name}/package.json`));
const installed = drivers.map(({ name }) => name);
const hasBetterSqlite = installed.includes("better-sqlite3");

/** Installs better-sqlite3 again under this name. Its addon is then one more copy of SQLite. */
function installCopy(name) {
  const modules = join(tempFolder(), "node_modules");
  mkdirSync(modules);
  symlinkSync(findPackageFolder("bindings"), join(modules, "bindings"));
  for (const part of ["package.json", "lib", "build/Release/better_sqlite3.node"])
    cpSync(join(findPackageFolder("better-sqlite3"), part), join(modules, name, part), {
      recursive: true,
    });
  return join(modules, name, "lib/index.js");
}

const SECOND_COPY = "a second copy of better-sqlite3";
const usable = hasBetterSqlite ? [...installed, SECOND_COPY] : installed;
const toSpecifier = (name) => (name === SECOND_COPY ? installCopy("better-sqlite3") : name);

/** Runs an application, and gives what it has put in `seen`, its warnings, and what another process then finds. */
async function runApplication(source) {
  const { code, stdout, stderr } = await runScript(
    `import { execFileSync } from "node:child_process";
    import { createQueue } from "jobwarden/queue";
    const path = ${JSON.stringify(join(tempFolder(), "shop.db"))};
    const seen = { warnings: [] };
    process.on("warning", ({ code, message }) => code === "JOBWARDEN_SQLITE_DRIVER" && seen.warnings.push(message));
    const load = async (specifier) => {
      const module = await import(specifier);
      return module.DatabaseSync ?? module.default;
    };
    // The garbage collector would close a connection that nothing refers to.
    const connections = [];
    const openShop = (Database) => {
      const db = new Database(path);
      connections.push(db);
      db.exec("PRAGMA journal_mode = WAL; CREATE TABLE IF NOT EXISTS orders (n)");
      return db;
    };
    const order = (db) => db.exec("INSERT INTO orders VALUES (1)");
    const openQueue = (query = "") => createQueue({ store: "sqlite:" + path + "?share=true" + query });
    const catchRefusal = (call) => Promise.resolve().then(call).then(() => "accepted", (error) => error.code + " " + error.message);
    const inOtherProcess = (sql) => JSON.parse(execFileSync(process.execPath, ["--no-warnings", "-p", \`
      const driver = require("${installed[0]}");
      const db = new (driver.DatabaseSync ?? driver)(process.argv[1]);
      const rows = db.prepare(process.argv[2]).all();
      db.close();
      JSON.stringify(rows.map((row) => Object.values(row)[0]))\`, path, sql]));
    ${source}
    [seen.orders, seen.integrity] = inOtherProcess("SELECT count(*) FROM orders UNION ALL SELECT * FROM pragma_integrity_check");
    await new Promise(setImmediate);
    console.log(JSON.stringify(seen));`,
    ["--no-warnings"],
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  const { integrity, ...seen } = JSON.parse(stdout);
  expect(integrity).toBe("ok");
  return seen;
}

const JOBS = 'seen.jobs = inOtherProcess("SELECT input FROM jobwarden_jobs");';

/** The queue's write has to wait for the application's, and the application writes on after the queue has closed. */
const WRITE_TOGETHER = `
  db.exec("BEGIN IMMEDIATE");
  order(db);
  const outside = queue.enqueue("ship", 2);
  for (let turn = 0; turn < 3; turn++) await new Promise(setImmediate);
  queue.enqueue("ship", 1, { transaction: db });
  db.exec("COMMIT");
  await outside;
  await queue.close();
  ${JOBS}
  order(db);`;

const NOTHING_LOST = { warnings: [], jobs: ["1", "2"], orders: 2 };
const refused = (problem) =>
  expect.stringMatching(new RegExp(`^STORE .*${problem}.*file of its own`));

describe.each(usable)("an application that uses %s", (name) => {
  test("shares its driver with a queue that opens the file later", async () => {
    const seen = await runApplication(`
      const db = openShop(await load("${toSpecifier(name)}"));
      const queue = await openQueue();
      ${WRITE_TOGETHER}`);
    expect(seen).toEqual(NOTHING_LOST);
  });

  test("shares its driver with a queue that opens the file first", async () => {
    const seen = await runApplication(`
      const Database = await load("${toSpecifier(name)}");
      const queue = await openQueue();
      const db = openShop(Database);
      ${WRITE_TOGETHER}`);
    expect(seen).toEqual(NOTHING_LOST);
  });

  test.runIf(process.platform === "linux")(
    "shares it although other drivers are loaded too",
    async () => {
      const specifiers = usable.map(toSpecifier);
      const seen = await runApplication(`
      for (const each of ${JSON.stringify(specifiers)}) new (await load(each))(":memory:");
      const db = openShop(await load("${specifiers[usable.indexOf(name)]}"));
      const queue = await openQueue();
      ${WRITE_TOGETHER}`);
      expect(seen).toEqual(NOTHING_LOST);
    },
  );
});

test.each(installed)("a queue opens the file with %s if that is named", async (name) => {
  const seen = await runApplication(`
    const queue = await openQueue("&driver=${name}");
    const db = openShop(await load("${name}"));
    ${WRITE_TOGETHER}`);
  expect(seen).toEqual(NOTHING_LOST);
});

const pairs = installed.flatMap((ours) => {
  const theirs = usable.find((name) => name !== ours);
  return theirs ? [{ ours, theirs }] : [];
});

describe.each(pairs)(
  "a queue that has the file open with $ours, and then $theirs",
  ({ ours, theirs }) => {
    const start = () => `
    const queue = await openQueue("&driver=${ours}");
    await queue.enqueue("ship", 1);
    const Database = await load("${toSpecifier(theirs)}");`;

    test("stops, and can be opened again with the application's driver", async () => {
      const seen = await runApplication(`${start()}
      const second = await openQueue();
      const db = openShop(Database);
      db.exec("BEGIN IMMEDIATE");
      order(db);
      seen.inside = await catchRefusal(() => queue.enqueue("ship", 0, { transaction: db }));
      seen.outside = await catchRefusal(() => second.enqueue("ship", 0));
      db.exec("COMMIT");
      await queue.close();
      await (await openQueue()).enqueue("ship", 2);
      ${JOBS}
      order(db);`);
      const refusal = refused("second driver");
      expect(seen).toEqual({ ...NOTHING_LOST, inside: refusal, outside: refusal });
    });

    test("warns on close, and leaves the application's log and locks alone", async () => {
      const seen = await runApplication(`${start()}
      const db = openShop(Database);
      order(db);
      await queue.close();
      ${JOBS}
      order(db);`);
      expect(seen).toEqual({
        warnings: [expect.stringContaining("second driver")],
        jobs: ["1"],
        orders: 2,
      });
    });

    test("writes nothing to a log that the application's close has deleted", async () => {
      const seen = await runApplication(`${start()}
      const db = openShop(Database);
      order(db);
      db.close();
      seen.next = await catchRefusal(() => queue.enqueue("ship", 0));
      order(openShop(Database));
      await (await openQueue()).enqueue("ship", 2);
      await queue.close();
      ${JOBS}`);
      expect(seen).toEqual({ ...NOTHING_LOST, next: refused("log deleted") });
    });

    test("is joined by other queues, in this thread and another, with its own driver", async () => {
      const inThread = `import("jobwarden/queue").then(async ({ createQueue }) => {
      const { workerData } = await import("node:worker_threads");
      const queue = await createQueue({ store: "sqlite:" + workerData });
      await queue.enqueue("ship", 3);
      await queue.close();
    })`;
      const seen = await runApplication(`${start()}
      new Database(":memory:");
      const second = await openQueue();
      await second.enqueue("ship", 2);
      await second.close();
      const { Worker } = await import("node:worker_threads");
      const thread = new Worker(${JSON.stringify(inThread)}, { eval: true, workerData: path });
      await new Promise((resolve) => thread.on("exit", resolve));
      await queue.enqueue("ship", 4);
      openShop(await load("${ours}"));
      ${JOBS}`);
      expect(seen).toEqual({ warnings: [], jobs: ["1", "2", "3", "4"], orders: 0 });
    });
  },
);

describe.runIf(hasBetterSqlite)(
  "where the queue cannot use or tell the application's driver",
  () => {
    test("it refuses a file that is open with a driver that it does not know", async () => {
      const seen = await runApplication(`
      const db = openShop(await load("${installCopy("libsql")}"));
      order(db);
      seen.open = await catchRefusal(openQueue);
      inOtherProcess("SELECT * FROM orders");
      order(db);`);
      expect(seen).toEqual({ warnings: [], open: refused("already open.*libsql"), orders: 2 });
    });

    test("it warns before such a driver opens a shared file", async () => {
      const seen = await runApplication(`
      new (await load("${installCopy("libsql")}"))(":memory:");
      await (await openQueue()).close();
      openShop(await load("better-sqlite3"));`);
      expect(seen.warnings).toEqual([expect.stringMatching(/has loaded libsql.*file of its own/)]);
    });

    test("it tries no driver while a transaction is in progress", async () => {
      const seen = await runApplication(`
      await load("better-sqlite3");
      const db = openShop(await load("${installCopy("better-sqlite3")}"));
      db.exec("BEGIN IMMEDIATE");
      order(db);
      seen.open = await catchRefusal(openQueue);
      db.exec("COMMIT");`);
      expect(seen).toEqual({ warnings: [], open: refused("cannot tell"), orders: 1 });
    });
  },
);
