import type { IncomingMessage, ServerResponse } from "node:http";
import { getRequestListener } from "@hono/node-server";

/**
 * Handles a request whose path is relative to the dashboard. `native` is the framework's own
 * request.
 */
export type FetchHandler = (request: Request, native?: unknown) => Promise<Response>;

/**
 * The part of a Fastify instance that the plugin uses. Declared here so that users of other
 * frameworks do not need Fastify's types.
 */
export interface FastifyScope {
  removeAllContentTypeParsers(): void;
  addContentTypeParser(type: string, parse: () => Promise<undefined>): unknown;
  all(
    path: string,
    handler: (
      request: { raw: IncomingMessage; params: unknown },
      reply: { raw: ServerResponse; hijack(): unknown },
    ) => unknown,
  ): unknown;
}

/**
 * If an earlier body parser has consumed the stream, sets `rawBody`, which Hono's Node adapter
 * reads instead.
 */
function restoreBody(request: IncomingMessage & { body?: unknown }): void {
  if (!request.readableEnded || request.body === undefined) return;
  const { body } = request;
  const json = typeof body === "string" || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  Object.assign(request, { rawBody: Buffer.from(json) });
}

/** Handles a `node:http` request with a fetch handler. */
export function handleNodeRequest(
  handle: FetchHandler,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  restoreBody(request);
  // By default the adapter would replace the application's global Request and Response.
  return getRequestListener((web) => handle(web, request), { overrideGlobalObjects: false })(
    request,
    response,
  );
}

/** Copies a request, with a different path. */
export function withPath(request: Request, path: string): Request {
  const url = new URL(request.url);
  url.pathname = path;
  const { method, headers, body, signal } = request;
  return new Request(url, { method, headers, body, signal, duplex: "half" });
}

/** A Fastify plugin that handles every request under its prefix. */
export function fastifyPlugin(handle: FetchHandler): (scope: FastifyScope) => Promise<void> {
  return async (scope) => {
    // Parsers are scoped to the plugin. This one leaves the body for the dashboard to read.
    scope.removeAllContentTypeParsers();
    scope.addContentTypeParser("*", async () => undefined);
    for (const route of ["/", "/*"]) {
      scope.all(route, (request, reply) => {
        const path = (request.params as { "*"?: string })["*"] ?? "";
        reply.hijack();
        return handleNodeRequest(
          (web) => handle(withPath(web, `/${path}`), request),
          request.raw,
          reply.raw,
        );
      });
    }
  };
}

/**
 * What a request may do: everything (`true`), only read, or nothing (`false`). A `Response` refuses
 * the request and is sent instead.
 */
export type Access = boolean | "read-only" | Response;
