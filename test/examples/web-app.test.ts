import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { connect, isSkipped, newDatabase } from "../store/postgres/support.js";
import { SLOW, tempFolder } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

async function startApp(database) {
  const env = { ...process.env, DATABASE_URL: undefined, PORT: "0", ...database };
  const run = launch(example("web-app/start"), { env, detached: true });
  onTestFinished(() => run.child.exitCode ?? process.kill(-run.child.pid, "SIGKILL"));
  await run.printed(/Listening on/);
  await run.printed(/worker is ready/);
  const [url] = /http:[^\s,]+/.exec(run.stdout);
  const signUp = (email) =>
    fetch(`${url}/sign-up`, { method: "POST", body: JSON.stringify({ email }) });
  return { run, signUp, get: (path) => fetch(url + path) };
}

test.for(["SQLite", "PostgreSQL"])(
  "on %s, a sign-up sends one mail, and SIGTERM lets the mail in progress finish",
  async (name, { skip }) => {
    skip(name === "PostgreSQL" && isSkipped);
    const database =
      name === "SQLite"
        ? { DATABASE_FILE: join(tempFolder(), "app.db") }
        : { DATABASE_URL: await newDatabase() };
    const first = await startApp(database);
    expect(await (await first.get("/admin/jobs")).text()).toContain("<title>jobwarden</title>");
    expect((await first.signUp("no address")).status).toBe(400);
    const answers = await Promise.all([1, 2, 3].map(() => first.signUp("new@example.com")));
    expect(answers.map(({ status }) => status).sort()).toEqual([201, 409, 409]);
    await expect.poll(() => first.run.stdout).toContain('Sending "Welcome" to new@example.com');
    first.run.child.kill("SIGTERM");
    expect(await first.run.ended).toMatchObject({ code: 0, stderr: "" });

    const second = await startApp(database);
    expect(await (await second.get("/users")).json()).toEqual([
      { email: "new@example.com", welcomed_at: expect.any(String) },
    ]);
    second.run.child.kill("SIGTERM");
    expect((await second.run.ended).stdout).not.toContain("Sending");
  },
);

test.skipIf(isSkipped)("keeps serving after PostgreSQL closes its idle connections", async () => {
  const url = await newDatabase();
  const { run, signUp, get } = await startApp({ DATABASE_URL: url });
  expect((await get("/users")).status).toBe(200);
  const admin = await connect(url);
  await admin.query(`SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
      WHERE datname = current_database() AND pid <> pg_backend_pid()`);
  await expect.poll(() => run.stderr).toContain("Lost an idle database connection");

  expect((await signUp("new@example.com")).status).toBe(201);
  await expect.poll(() => run.stdout).toContain('Sending "Welcome" to new@example.com');
  run.child.kill("SIGTERM");
  expect((await run.ended).code).toBe(0);
});

test("the example's own unit test passes", async () => {
  const { code, stdout } = await launch(example("web-app/sign-up.test")).ended;
  expect(stdout).toMatch(/pass 1/);
  expect(code).toBe(0);
});
