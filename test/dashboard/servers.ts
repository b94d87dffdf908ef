import { once } from "node:events";
import { createServer } from "node:http";
import { getRequestListener } from "@hono/node-server";
import express from "express";
import fastify from "fastify";
import { Hono } from "hono";
import { createDashboard } from "jobwarden/dashboard";
import { onTestFinished } from "vitest";

export const PATH = "/admin/api/jobs";

/** Each mounts a dashboard at `PATH` in an application that has a user and a page of its own. */
const APPLICATIONS = {
  Express(dashboard) {
    const app = express().use(express.json({ limit: "1mb" }), express.urlencoded());
    app.use((request, _, next) => {
      request.user = request.headers["x-user"];
      next();
    });
    return app.use(PATH, dashboard.handler).get("/own", (_, response) => response.send("own"));
  },
  async Fastify(dashboard) {
    const app = fastify().get("/own", () => "own");
    app.addHook("onRequest", async (request) => {
      request.user = request.headers["x-user"];
    });
    await app.register(dashboard.fastify, { prefix: PATH }).ready();
    return app.routing;
  },
  Hono(dashboard) {
    const app = new Hono().get("/own", (c) => c.text("own"));
    app.mount(PATH, dashboard.fetch, { optionHandler: (c) => ({ user: c.req.header("x-user") }) });
    return getRequestListener(app.fetch, { overrideGlobalObjects: false });
  },
  "node:http": (dashboard) => (request, response) => {
    request.user = request.headers["x-user"];
    return request.url.startsWith(PATH)
      ? dashboard.handler(request, response)
      : response.end("own");
  },
};

export const FRAMEWORKS = Object.keys(APPLICATIONS);

/** Starts an application with a dashboard in it, until the test ends. Resolves to its origin. */
export async function mounted(framework, options) {
  const dashboard = createDashboard({
    ...options,
    basePath: framework === "node:http" ? PATH : undefined,
  });
  const server = createServer(await APPLICATIONS[framework](dashboard));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(async () => {
    server.close().closeAllConnections();
    await dashboard.close();
  });
  return `http://127.0.0.1:${server.address().port}`;
}
