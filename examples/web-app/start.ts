// A web application that sends a welcome mail to each new user. This file does what a deployment would: it
// migrates the database, and then starts server.ts and worker.ts as two processes.
//   npx tsx examples/web-app/start.ts                              on SQLite
//   DATABASE_URL=postgres://... npx tsx examples/web-app/start.ts  on PostgreSQL
//   curl --json '{"email": "new@example.com"}' http://127.0.0.1:3000/sign-up
//   npx tsx examples/web-app/sign-up.test.ts                       its unit test
import { fork } from "node:child_process";
import { once } from "node:events";
import { createTables, openDatabase } from "./database.js";
import { stopRequested } from "./signals.js";

const { db, store } = await openDatabase({ migrate: true });
await createTables(db);
await store.close();
await db.destroy();

const children = ["server.ts", "worker.ts"].map((file) => fork(new URL(file, import.meta.url)));
const exits = children.map((child) => once(child, "exit"));
await Promise.race([stopRequested, ...exits]);
for (const child of children) child.kill("SIGTERM");
process.exitCode = (await Promise.all(exits)).every(([code]) => code === 0) ? 0 : 1;
