// Tests the route and the handler together, with no server and no worker process.
import assert from "node:assert/strict";
import { mock, test } from "node:test";
import Sqlite from "better-sqlite3";
import { createTestQueue } from "jobwarden/testing";
import { Kysely, SqliteDialect } from "kysely";
import { createTables, type Database } from "./database.js";
import { handlers, type Services } from "./handlers.js";
import { createRoutes } from "./routes.js";

test("a new user gets one mail, even if the mail service fails at first", async () => {
  const dialect = new SqliteDialect({ database: new Sqlite(":memory:") });
  const db: Database = new Kysely({ dialect });
  await createTables(db);
  const sendMail = mock.fn<Services["sendMail"]>(async () => {});
  sendMail.mock.mockImplementationOnce(() => Promise.reject(new Error("The service is down")));
  await using queue = await createTestQueue({ tasks: handlers, app: { db, sendMail } });
  const request = { method: "POST", body: '{"email": "new@example.com"}' };
  const routes = createRoutes(db, queue);

  assert.equal((await routes.request("/sign-up", request)).status, 201);
  assert.equal((await routes.request("/sign-up", request)).status, 409);
  assert.equal((await queue.enqueued("welcome")).length, 1);

  assert.deepEqual(await queue.drain(), { finished: 0, failed: 0, retried: 1 });
  queue.clock.advance("1m");
  assert.deepEqual(await queue.drain(), { finished: 1, failed: 0, retried: 0 });
  assert.deepEqual(sendMail.mock.calls[1]?.arguments, ["new@example.com", "Welcome"]);
});
