import type { IncomingMessage, ServerResponse } from "node:http";
import {
  callback,
  checkThat,
  flag,
  JobwardenError,
  listOf,
  readOptions,
  reportTo,
} from "../base/index.js";
import type { AnyQueue } from "../queue/index.js";
import {
  type Access,
  type FastifyScope,
  type FetchHandler,
  fastifyPlugin,
  handleNodeRequest,
  withPath,
} from "./http/adapters.js";
import { createApp } from "./http/app.js";
import { type AccessRules, hostName } from "./http/guard.js";
import { createMetrics } from "./metrics/create-metrics.js";
import { queueOption } from "./queue-option.js";

/** The options that `createDashboard` and `serveDashboard` share. */
export interface CommonOptions {
  /**
   * The durable queue to show. Default: none, so only this process's supervisors, pools and
   * pipelines are shown.
   */
  queue?: AnyQueue | undefined;
  /** Refuses every change, and hides the buttons. Default: false. */
  readOnly?: boolean | undefined;
  /**
   * The host names to accept, besides `localhost` and IP addresses. `"*"` accepts any. Default:
   * none.
   */
  hosts?: readonly string[] | undefined;
  /** Adds a link back to your application: a path such as `"/admin"`, or an http(s) URL. Default: no link. */
  returnTo?: string | undefined;
  /** If false, only `metrics` and `health` are served. Default: true. */
  ui?: boolean | undefined;
  /**
   * If false, `metrics` is not served, which saves the small cost of timing each job. Default:
   * true.
   */
  metrics?: boolean | undefined;
  /** Receives the error when a request fails unexpectedly. Default: printed to stderr. */
  onError?: ((error: unknown) => unknown) | undefined;
}

/** Options of `createDashboard`. */
export interface DashboardOptions<Native = unknown> extends CommonOptions {
  /**
   * Decides on every request: `true`, `"read-only"`, `false`, or a `Response` to send instead.
   * `native` is the request of Express, Fastify or Node, or the second argument of `fetch`.
   */
  authorize(request: Request, native: Native): Access | PromiseLike<Access>;
  /**
   * The dashboard's path, such as `"/admin/jobs"`, for a server that does not strip it from
   * requests, such as `node:http`. Default: none.
   */
  basePath?: string | undefined;
}

/**
 * A dashboard to mount in your own server. Its functions can be passed around without binding them.
 */
export interface Dashboard extends AsyncDisposable {
  /** For Express, `app.use(path, dashboard.handler)`, and for `node:http`. */
  readonly handler: (request: IncomingMessage, response: ServerResponse) => Promise<void>;
  /** For Fastify: `app.register(dashboard.fastify, { prefix: path })`. */
  readonly fastify: (scope: FastifyScope) => Promise<void>;
  /**
   * For Hono, `app.mount(path, dashboard.fetch)`, and for any other server that uses `Request` and
   * `Response`.
   */
  readonly fetch: FetchHandler;
  /** Stops collecting metrics. The queue stays open. */
  close(): Promise<void>;
}

/** The checks for `CommonOptions`. */
export const commonChecks = {
  queue: queueOption,
  readOnly: flag,
  hosts: listOf(hostName),
  returnTo: checkThat<string>(
    'a path such as "/admin", or an http or https URL',
    (value) =>
      typeof value === "string" &&
      /^(\/|https?:\/\/)/i.test(value) &&
      URL.canParse(value, "http://localhost"),
  ),
  ui: flag,
  metrics: flag,
  onError: callback<(error: unknown) => unknown>,
};

const dashboardChecks = {
  ...commonChecks,
  authorize: callback<AccessRules["authorize"]>,
  basePath: checkThat<string>(
    'a path such as "/admin/jobs"',
    (value) => typeof value === "string" && /^\/(?!\/)[^?#]*$/.test(value),
  ),
};

const METHODS = ["GET", "HEAD", "POST"];

/** Returns a function that strips `basePath` from a request whose path still starts with it. */
function createPathStripper(basePath: string): (request: Request) => Request {
  const base = new URL(basePath, "http://localhost").pathname.replace(/\/$/, "");
  return (request) => {
    const { pathname } = new URL(request.url);
    const isUnder = `${pathname}/`.startsWith(`${base}/`);
    return withPath(request, isUnder ? pathname.slice(base.length) : pathname);
  };
}

/**
 * Creates a dashboard, with its metrics and health check, to mount under any path.
 *
 * @example
 * ```ts
 * import { createDashboard } from "jobwarden/dashboard";
 * import { createQueue } from "jobwarden/queue";
 *
 * await using queue = await createQueue({ store: "memory:" });
 * await using dashboard = createDashboard({ queue, authorize: () => "read-only" });
 * // With Express: app.use("/admin/jobs", dashboard.handler)
 * const response = await dashboard.fetch(new Request("http://localhost/health"));
 * console.log(response.status); // 200
 * ```
 */
export function createDashboard<Native = unknown>(options: DashboardOptions<Native>): Dashboard {
  const checked = readOptions("createDashboard", options, dashboardChecks);
  const { queue, authorize, hosts = [], readOnly = false, ui = true } = checked;
  if (!authorize) {
    throw new JobwardenError(
      "INVALID",
      "createDashboard: authorize is required. If something else guards this path, say so with authorize: () => true",
    );
  }
  const metrics = checked.metrics === false ? undefined : createMetrics({ queue });
  const app = createApp({
    queue,
    metrics,
    ui,
    returnTo: checked.returnTo,
    rules: { authorize, hosts, readOnly },
    reportError: (error) =>
      reportTo(checked.onError, "A dashboard request failed", error, undefined),
  });
  const stripBasePath = createPathStripper(checked.basePath ?? "/");
  const handle: FetchHandler = async (request, native) =>
    METHODS.includes(request.method)
      ? app.fetch(stripBasePath(request), { native })
      : new Response(null, { status: 405, headers: { allow: METHODS.join(", ") } });
  const close = async () => metrics?.close();
  return {
    handler: (request, response) => handleNodeRequest(handle, request, response),
    fastify: fastifyPlugin(handle),
    fetch: handle,
    close,
    [Symbol.asyncDispose]: close,
  };
}
