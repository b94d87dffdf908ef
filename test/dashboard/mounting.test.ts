import { createDashboard } from "jobwarden/dashboard";
import { describe, expect, test } from "vitest";
import { runScript } from "../support/index.js";
import { FRAMEWORKS, mounted, PATH } from "./servers.js";
import { clientOf, statesOf, testQueue } from "./support.js";

const ROLES = { admin: true, support: "read-only" };

describe.each(FRAMEWORKS)("in %s", (framework) => {
  async function start(authorize = () => true) {
    const queue = await testQueue();
    const origin = await mounted(framework, { queue, authorize });
    return { queue, site: clientOf(origin), client: clientOf(`${origin}${PATH}/`) };
  }

  test("it serves everything under its path, and leaves the application its own", async () => {
    const { queue, site, client } = await start();
    const job = await queue.enqueue("echo", 1);
    expect((await site.get(PATH)).body).toContain("<title>jobwarden");
    expect((await client.get("")).body).toContain("<title>jobwarden");
    expect((await client.get("assets/app.js")).headers["content-type"]).toContain("javascript");
    expect((await client.get("metrics")).body).toContain("jobwarden_store_up 1");
    expect((await client.get("health")).body).toEqual({ ok: true, problems: [] });
    expect(await client.read("jobs?task=echo")).toMatchObject({ total: 1 });
    expect(await client.read("jobs?task=other")).toMatchObject({ total: 0 });
    expect((await client.post("job/cancel", { id: job.id })).body).toEqual({ changed: 1 });
    expect(await statesOf(queue, [job])).toEqual(["cancelled"]);
    const own = await site.get("/own");
    expect(own.body).toBe("own");
    expect(own.headers["content-security-policy"]).toBeUndefined();
  });

  test("authorize gets the framework's request, and decides who may read and who may change", async () => {
    const { client } = await start(async (_, { user }) => ROLES[user]);
    const statuses = async (user) => ({
      page: (await client.get("", { "x-user": user })).status,
      metrics: (await client.get("metrics", { "x-user": user })).status,
      change: (await client.post("queue/pause", { name: "mail" }, { "x-user": user })).status,
    });
    expect(await statuses("admin")).toEqual({ page: 200, metrics: 200, change: 200 });
    expect(await statuses("support")).toEqual({ page: 200, metrics: 200, change: 403 });
    expect(await statuses("guest")).toEqual({ page: 403, metrics: 403, change: 403 });
  });

  test("a response from authorize is sent instead", async () => {
    const { client } = await start(({ url }) => Response.redirect(new URL("/login", url)));
    expect(await client.get("api/jobs")).toMatchObject({
      status: 302,
      headers: { location: expect.stringMatching(/\d\/login$/) },
    });
  });

  test("its guards hold, whatever has parsed the request", async () => {
    const { queue, client } = await start();
    const form = { "content-type": "application/x-www-form-urlencoded" };
    const responses = {
      otherHost: await client.get("api/jobs", { host: "rebound.example" }),
      otherOrigin: await client.post(
        "queue/pause",
        { name: "a" },
        { origin: "https://other.example" },
      ),
      tooLarge: await client.post("queue/pause", { name: "a", pad: "x".repeat(70_000) }),
      form: await client.send("POST", "api/queue/pause", form, "name=a"),
    };
    expect(responses).toMatchObject({
      otherHost: { status: 403 },
      otherOrigin: { status: 403 },
      tooLarge: { status: 413 },
      form: { status: 415 },
    });
    expect((await queue.stats()).queues).toEqual({});
  });
});

test("embedding without an authorization hook is refused", () => {
  expect(() => createDashboard({})).toThrow(/authorize is required/);
  expect(() => createDashboard({ authorize: true })).toThrow(/authorize must be a function/);
});

test("only true admits, and a hook that throws is reported without showing why", async () => {
  const errors = [];
  const statusWith = async (authorize) => {
    await using dashboard = createDashboard({
      authorize,
      onError: (error) => errors.push(error.message),
    });
    const response = await dashboard.fetch(new Request("http://localhost/api/process"));
    expect(await response.text()).not.toContain("secret");
    return response.status;
  };
  expect(await statusWith(() => "no")).toBe(403);
  expect(await statusWith(() => ({ allowed: false }))).toBe(403);
  expect(await statusWith(() => Promise.reject(new Error("secret")))).toBe(500);
  expect(errors).toEqual(["secret"]);
});

test("it leaves the globals alone, works under Hono's own server, and lets the process end", async () => {
  const ran = await runScript(`
    import { once } from "node:events";
    import { serve } from "@hono/node-server";
    import { Hono } from "hono";
    import { createDashboard, serveDashboard } from "jobwarden/dashboard";
    import { createQueue } from "jobwarden/queue";
    const original = Response;
    const own = await serveDashboard({ port: 0 });
    console.log("asset status:", (await fetch(own.url + "assets/app.css")).status);
    console.log("same global Response:", Response === original);
    await own.close();

    const queue = await createQueue({ store: "memory:" });
    const app = new Hono().mount("/jobs", createDashboard({ queue, authorize: () => true }).fetch);
    const server = serve({ fetch: app.fetch, port: 0, hostname: "127.0.0.1" });
    await once(server, "listening");
    const answer = await fetch("http://127.0.0.1:" + server.address().port + "/jobs/api/queue/pause", {
      method: "POST", headers: { "content-type": "application/json" }, body: '{"name":"mail"}',
    });
    console.log(await answer.text(), answer.headers.get("x-frame-options"));
    server.close();
  `);
  expect(ran).toEqual({
    code: 0,
    stdout: 'asset status: 200\nsame global Response: true\n{"changed":1} DENY\n',
    stderr: "",
  });
});
