import { Hono } from "hono";
import { HTTPException } from "hono/http-exception";
import type { ContentfulStatusCode } from "hono/utils/http-status";
import { type ErrorCode, JobwardenError, type Report } from "../../base/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { createApiRoutes } from "../api/routes.js";
import type { Metrics } from "../metrics/create-metrics.js";
import { type AccessRules, type Env, guard } from "./guard.js";
import { CONTENT_SECURITY_POLICY, createPageRoutes } from "./page.js";

interface AppOptions {
  queue: AnyQueue | undefined;
  metrics: Metrics | undefined;
  ui: boolean;
  returnTo: string | undefined;
  rules: AccessRules;
  reportError: Report;
}

const STATUSES: Partial<Record<ErrorCode, ContentfulStatusCode>> = {
  INVALID: 400,
  NOT_FOUND: 404,
  CONFLICT: 409,
  PARENT_FAILED: 409,
  TOO_LARGE: 413,
  STOPPED: 503,
  STORE: 503,
  UNAVAILABLE: 503,
};

const HEADERS = {
  "content-security-policy": CONTENT_SECURITY_POLICY,
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
};

/** Creates the Hono app with all routes of a dashboard, behind its access guard. */
export function createApp({
  queue,
  metrics,
  ui,
  returnTo,
  rules,
  reportError,
}: AppOptions): Hono<Env> {
  const app = new Hono<Env>();
  app.use(async (c, next) => {
    await next();
    for (const [name, value] of Object.entries(HEADERS)) c.res.headers.set(name, value);
    if (!c.res.headers.has("cache-control")) c.res.headers.set("cache-control", "no-store");
  });
  app.use(guard(rules));
  app.get("/health", async (c) => {
    const health = (await queue?.health()) ?? { ok: true, problems: [] };
    return c.json(health, health.ok ? 200 : 503);
  });
  if (metrics) {
    app.get("/metrics", async (c) =>
      c.body(await metrics.text(), 200, { "content-type": metrics.contentType }),
    );
  }
  if (ui) app.route("/", createPageRoutes()).route("/api", createApiRoutes(queue, returnTo));
  app.notFound((c) => c.json({ error: `There is no ${c.req.method} ${c.req.path}` }, 404));
  app.onError((error, c) => {
    if (error instanceof HTTPException) return c.json({ error: error.message }, error.status);
    const status = error instanceof JobwardenError && STATUSES[error.code];
    if (status) return c.json({ error: error.message }, status);
    // A client that disconnects during its request is not an error worth reporting.
    if (!c.req.raw.signal.aborted) reportError(error);
    return c.json({ error: "The dashboard failed. The server's log says why." }, 500);
  });
  return app;
}
