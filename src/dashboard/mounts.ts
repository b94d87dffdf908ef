import type { IncomingMessage, ServerResponse } from "node:http";
import { getRequestListener } from "@hono/node-server";

/** Answers a request whose path is relative to the dashboard. `native` is the framework's own request. */
export type Answer = (request: Request, native?: unknown) => Promise<Response>;

/** What the plugin uses of a Fastify instance, which spares users of other frameworks its types. */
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

/** A body parser that ran earlier has used up the stream. The adaptor reads `rawBody` in its place. */
function restoreBody(request: IncomingMessage & { body?: unknown }): void {
  if (!request.readableEnded || request.body === undefined) return;
  const { body } = request;
  const json = typeof body === "string" || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  Object.assign(request, { rawBody: Buffer.from(json) });
}

/** Answers one of Node's requests. */
export function answerNode(
  answer: Answer,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  restoreBody(request);
  // By default the adaptor would replace the application's global Request and Response.
  return getRequestListener((web) => answer(web, request), { overrideGlobalObjects: false })(
    request,
    response,
  );
}

/** The same request at another path. */
export function atPath(request: Request, path: string): Request {
  const url = new URL(request.url);
  url.pathname = path;
  const { method, headers, body, signal } = request;
  return new Request(url, { method, headers, body, signal, duplex: "half" });
}

/** A Fastify plugin that answers everything under its prefix. */
export function fastifyPlugin(answer: Answer): (scope: FastifyScope) => Promise<void> {
  return async (scope) => {
    // Parsers are scoped to the plugin. This one leaves the body for the dashboard to read.
    scope.removeAllContentTypeParsers();
    scope.addContentTypeParser("*", async () => undefined);
    for (const route of ["/", "/*"]) {
      scope.all(route, (request, reply) => {
        const path = (request.params as { "*"?: string })["*"] ?? "";
        reply.hijack();
        return answerNode(
          (web) => answer(atPath(web, `/${path}`), request),
          request.raw,
          reply.raw,
        );
      });
    }
  };
}
