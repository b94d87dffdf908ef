import { serveDashboard } from "jobwarden/dashboard";
import { expect, test } from "vitest";
import { ACTIONS } from "../../src/dashboard/api/actions.js";
import { served, statesOf, testQueue } from "./support.js";

const statusOf = async (answer) => (await answer).status;

test("it listens on loopback, and closing frees the port", async () => {
  const server = await serveDashboard({ port: 0 });
  expect(server.url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/$/);
  const port = Number(new URL(server.url).port);
  await (await fetch(server.url)).text();
  await expect(serveDashboard({ port })).rejects.toMatchObject({
    code: "CONFLICT",
    message: expect.stringContaining("the port is in use"),
  });
  await Promise.all([server.close(), server.close()]);
  await using again = await serveDashboard({ port });
  expect(again.url).toBe(server.url);
});

test.each([
  [{ host: "0.0.0.0" }, /needs a token/],
  [{ host: "::" }, /needs a token/],
  [{ token: "" }, /token must be/],
  [{ token: "two words" }, /token must be printable ASCII text without spaces$/],
  [{ port: 70_000 }, /port must be/],
  [{ queue: Promise.resolve() }, /await createQueue/],
  [{ hosts: ["https://jobs.example"] }, /without a scheme/],
  [{ readonly: true }, /Did you mean "readOnly"/],
])("it refuses to start with %o", async (options, message) => {
  await expect(serveDashboard({ port: 0, ...options })).rejects.toThrow(message);
});

test("with a token, only the empty page and its assets are open", async () => {
  const client = await served({ queue: await testQueue(), token: "s3cret" });
  for (const path of [
    "api/about",
    "api/jobs",
    "api/process",
    "api/download?id=1&part=input",
    "metrics",
    "health",
    "api/jobs?token=s3cret",
  ]) {
    expect(await statusOf(client.get(path))).toBe(401);
    expect(await statusOf(client.get(path, { authorization: "Bearer s3cre" }))).toBe(401);
  }
  expect(await statusOf(client.post("queue/pause", { name: "a" }))).toBe(401);
  expect(await statusOf(client.get(""))).toBe(200);
  const headers = { authorization: "Bearer s3cret", host: "jobs.example" };
  expect(await statusOf(client.get("metrics", headers))).toBe(200);
  expect(await statusOf(client.post("queue/pause", { name: "a" }, headers))).toBe(200);
});

test("a host name other than localhost must be listed", async () => {
  const client = await served({ hosts: ["jobs.example"] });
  for (const host of [
    "localhost:1",
    "app.localhost",
    "127.0.0.1",
    "[::1]:80",
    "JOBS.example:8443",
  ]) {
    expect(await statusOf(client.get("", { host }))).toBe(200);
  }
  for (const host of ["other.example", "localhost.example", "127.0.0.1.example", "notlocalhost"]) {
    const answer = await client.get("", { host, "x-forwarded-host": "localhost" });
    expect(answer).toMatchObject({
      status: 403,
      body: { error: expect.stringContaining("hosts option") },
    });
  }
});

test("a change must come from the dashboard's own page, or from no browser", async () => {
  const client = await served({ queue: await testQueue() });
  const from = (headers) => statusOf(client.post("queue/pause", { name: "a" }, headers));
  expect(await from({})).toBe(200);
  expect(await from({ origin: new URL(client.url).origin })).toBe(200);
  expect(await from({ origin: "https://proxy.example", "sec-fetch-site": "same-origin" })).toBe(
    200,
  );
  expect(await from({ origin: "http://127.0.0.1:1" })).toBe(403);
  expect(await from({ origin: "null" })).toBe(403);
  expect(await from({ "sec-fetch-site": "same-site" })).toBe(403);
  expect(await from({ "sec-fetch-site": "cross-site" })).toBe(403);
  expect(await from({ "content-type": "text/plain" })).toBe(415);
});

test("no action answers a GET, or anything in read-only mode", async () => {
  const queue = await testQueue();
  const job = await queue.enqueue("echo", 1);
  const open = await served({ queue });
  const readOnly = await served({ queue, readOnly: true });
  for (const action of Object.keys(ACTIONS)) {
    expect(await statusOf(open.get(`api/${action}?id=${job.id}&name=default`))).toBe(404);
    expect(await statusOf(readOnly.post(action, { id: job.id, name: "default", filter: {} }))).toBe(
      403,
    );
  }
  expect(await statusOf(open.send("TRACE", "", {}))).toBe(405);
  expect(await statesOf(queue, [job])).toEqual(["waiting"]);
  expect((await queue.stats()).queues.default.paused).toBe(false);
  expect(await readOnly.read("about")).toEqual({ readOnly: true, hasQueue: true });
});

test("a request that is too large or malformed is refused", async () => {
  const client = await served({ queue: await testQueue() });
  const json = { "content-type": "application/json" };
  const large = { name: "a", pad: "x".repeat(100_000) };
  expect(await statusOf(client.post("queue/pause", large))).toBe(413);
  expect(
    await statusOf(client.post("queue/pause", large, { "transfer-encoding": "chunked" })),
  ).toBe(413);
  for (const body of ["", "{", "[]", "null", "{}"]) {
    expect(await statusOf(client.send("POST", "api/queue/pause", json, body))).toBe(400);
  }
});

test("every answer, also a refusal, has the strict policy and is not for shared caches", async () => {
  const client = await served({ token: "t" });
  for (const path of ["", "assets/app.js", "api/jobs", "assets/missing.js"]) {
    const { headers } = await client.get(path);
    expect(headers["content-security-policy"]).toMatch(
      /^default-src 'none';.*frame-ancestors 'none'/,
    );
    expect(headers["content-security-policy"]).not.toMatch(/unsafe|\*/);
    expect(headers["x-content-type-options"]).toBe("nosniff");
    expect(headers["cache-control"]).toMatch(/no-store|private/);
  }
});

test("an asset that has not changed is not sent again", async () => {
  const client = await served({});
  const { etag } = (await client.get("assets/app.js")).headers;
  expect(await statusOf(client.get("assets/app.js", { "if-none-match": etag }))).toBe(304);
});
