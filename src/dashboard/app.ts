import { Hono } from "hono";
import { HTTPException } from "hono/http-exception";
import type { ContentfulStatusCode } from "hono/utils/http-status";
import { type ErrorCode, JobwardenError, type Report } from "../base/index.js";
import type { AnyQueue } from "../queue/index.js";
import { apiRoutes } from "./api.js";
import { type Env, guard, type Rules } from "./guard.js";
import type { Metrics } from "./metrics/create-metrics.js";
import { POLICY, pageRoutes } from "./page.js";

interface Parts {
  queue: AnyQueue | undefined;
  metrics: Metrics | undefined;
  ui: boolean;
  rules: Rules;
  report: Report;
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
  "content-security-policy": POLICY,
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "same-origin",
  "x-content-type-options": "nosniff",
  "x-frame-options": "DENY",
};

/** Every route of a dashboard, behind its guard. */
export function createApp({ queue, metrics, ui, rules, report }: Parts): Hono<Env> {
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
  if (ui) app.route("/", pageRoutes()).route("/api", apiRoutes(queue));
  app.notFound((c) => c.json({ error: `There is no ${c.req.method} ${c.req.path}` }, 404));
  app.onError((error, c) => {
    if (error instanceof HTTPException) return c.json({ error: error.message }, error.status);
    const status = error instanceof JobwardenError && STATUSES[error.code];
    if (status) return c.json({ error: error.message }, status);
    // A client that leaves in the middle of its request is no fault of ours.
    if (!c.req.raw.signal.aborted) report(error);
    return c.json({ error: "The dashboard failed. The server's log says why." }, 500);
  });
  return app;
}
