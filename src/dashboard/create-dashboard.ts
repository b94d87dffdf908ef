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
import { createApp } from "./app.js";
import { type Access, hostName, type Rules } from "./guard.js";
import { createMetrics } from "./metrics/create-metrics.js";
import { type Answer, answerNode, atPath, type FastifyScope, fastifyPlugin } from "./mounts.js";
import { watchedQueue } from "./watched-queue.js";

/** What an embedded dashboard and one with its own server have in common. */
export interface CommonOptions {
  /** The durable queue to show. Default: none, which leaves this process's supervisors, pools and pipelines. */
  queue?: AnyQueue | undefined;
  /** Refuses every change, and hides the buttons. Default: false. */
  readOnly?: boolean | undefined;
  /** The names that it is reached by, besides `localhost` and IP addresses. `"*"` is any. Default: none. */
  hosts?: readonly string[] | undefined;
  /** False leaves only `metrics` and `health`. Default: true. */
  ui?: boolean | undefined;
  /** False leaves out `metrics`, and the small cost of timing each job. Default: true. */
  metrics?: boolean | undefined;
  /** Gets what makes a request fail unexpectedly. Default: printed to stderr. */
  onError?: ((error: unknown) => unknown) | undefined;
}

/** Options of `createDashboard`. */
export interface DashboardOptions<Native = unknown> extends CommonOptions {
  /**
   * Decides on every request: `true`, `"read-only"`, `false`, or a `Response` to send instead.
   * `native` is the request of Express, Fastify or Node, or the second argument of `fetch`.
   */
  authorize(request: Request, native: Native): Access | PromiseLike<Access>;
  /** Its path, such as `"/admin/jobs"`, if the server does not take that off: `node:http`. Default: none. */
  basePath?: string | undefined;
}

/** A dashboard to mount in a server of your own. Its functions need no `this`. */
export interface Dashboard extends AsyncDisposable {
  /** For Express, `app.use(path, dashboard.handler)`, and for `node:http`. */
  readonly handler: (request: IncomingMessage, response: ServerResponse) => Promise<void>;
  /** For Fastify: `app.register(dashboard.fastify, { prefix: path })`. */
  readonly fastify: (scope: FastifyScope) => Promise<void>;
  /** For Hono, `app.mount(path, dashboard.fetch)`, and for whatever else speaks `Request` and `Response`. */
  readonly fetch: Answer;
  /** Stops collecting metrics. The queue stays open. */
  close(): Promise<void>;
}

/** The checks for `CommonOptions`. */
export const commonChecks = {
  queue: watchedQueue,
  readOnly: flag,
  hosts: listOf(hostName),
  ui: flag,
  metrics: flag,
  onError: callback<(error: unknown) => unknown>,
};

const dashboardChecks = {
  ...commonChecks,
  authorize: callback<Rules["authorize"]>,
  basePath: checkThat<string>(
    'a path such as "/admin/jobs"',
    (value) => typeof value === "string" && /^\/(?!\/)[^?#]*$/.test(value),
  ),
};

const METHODS = ["GET", "HEAD", "POST"];

/** Takes `basePath` off a request that still has it. */
function relativeTo(basePath: string): (request: Request) => Request {
  const base = new URL(basePath, "http://localhost").pathname.replace(/\/$/, "");
  return (request) => {
    const { pathname } = new URL(request.url);
    const isUnder = `${pathname}/`.startsWith(`${base}/`);
    return atPath(request, isUnder ? pathname.slice(base.length) : pathname);
  };
}

/** Creates a dashboard, with its metrics and health check, to mount under any path. */
export function createDashboard<Native = unknown>(options: DashboardOptions<Native>): Dashboard {
  const read = readOptions("createDashboard", options, dashboardChecks);
  const { queue, authorize, hosts = [], readOnly = false, ui = true } = read;
  if (!authorize) {
    throw new JobwardenError(
      "INVALID",
      "createDashboard: authorize is required. If something else guards this path, say so with authorize: () => true",
    );
  }
  const metrics = read.metrics === false ? undefined : createMetrics({ queue });
  const app = createApp({
    ...{ queue, metrics, ui, rules: { authorize, hosts, readOnly } },
    report: (error) => reportTo(read.onError, "A dashboard request failed", error, undefined),
  });
  const relative = relativeTo(read.basePath ?? "/");
  const answer: Answer = async (request, native) =>
    METHODS.includes(request.method)
      ? app.fetch(relative(request), { native })
      : new Response(null, { status: 405, headers: { allow: METHODS.join(", ") } });
  const close = async () => metrics?.close();
  return {
    handler: (request, response) => answerNode(answer, request, response),
    fastify: fastifyPlugin(answer),
    fetch: answer,
    close,
    [Symbol.asyncDispose]: close,
  };
}
