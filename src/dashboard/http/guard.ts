import { isIP } from "node:net";
import type { Context, MiddlewareHandler } from "hono";
import { HTTPException } from "hono/http-exception";
import { checkThat, JobwardenError, record } from "../../base/index.js";
import type { Access } from "./adapters.js";

/** The per-request values that Hono passes to the routes. */
export interface Env {
  /** `native` is the framework's own request. */
  Bindings: { native: unknown };
  Variables: { readOnly: boolean };
}

/** The options that decide which requests are allowed. */
export interface AccessRules {
  authorize(request: Request, native: unknown): Access | PromiseLike<Access>;
  hosts: readonly string[];
  readOnly: boolean;
}

const MAX_BODY_BYTES = 64 * 1024;

/** The check for an item of the `hosts` option. */
export const hostName = checkThat<string>(
  'a host name in lower case, without a scheme or port, or "*"',
  (value) => typeof value === "string" && /^([a-z\d_.-]+|\*)$/.test(value),
);

function forbidden(message: string): HTTPException {
  return new HTTPException(403, { message });
}

/**
 * Prevents DNS rebinding: another site can point its own host name at this server, but not an IP
 * address or `localhost`.
 */
function checkHost(hostname: string, hosts: AccessRules["hosts"]): void {
  if (isIP(hostname.replace(/^\[|\]$/g, "")) || /(^|\.)localhost$/.test(hostname)) return;
  if (hosts.includes(hostname) || hosts.includes("*")) return;
  throw forbidden(`The host "${hostname}" is not in the dashboard's hosts option`);
}

/**
 * Prevents cross-site request forgery. Without a `Sec-Fetch-Site` header, `Origin` must match
 * `Host`. Clients other than browsers send neither header, and are allowed.
 */
function checkOrigin({ headers }: Request, host: string): void {
  const site = headers.get("sec-fetch-site");
  const origin = headers.get("origin");
  // A proxy may rewrite Host, so Sec-Fetch-Site takes precedence.
  if (site === null ? origin === null || URL.parse(origin)?.host === host : site === "same-origin")
    return;
  throw forbidden("Changes are only accepted from the dashboard's own page");
}

/** Lets a request through only if the rules allow it. */
export function guard(rules: AccessRules): MiddlewareHandler<Env> {
  return async (c, next) => {
    const { host, hostname } = new URL(c.req.url);
    const isChange = c.req.method !== "GET" && c.req.method !== "HEAD";
    checkHost(hostname, rules.hosts);
    if (isChange) checkOrigin(c.req.raw, host);
    const access = await rules.authorize(c.req.raw, c.env.native);
    // Copy the response, because a redirect's headers are immutable and the security headers are
    // added later.
    if (access instanceof Response) return new Response(access.body, access);
    if (access !== true && access !== "read-only")
      throw forbidden("You may not use this dashboard");
    c.set("readOnly", rules.readOnly || access === "read-only");
    if (isChange && c.var.readOnly) throw forbidden("The dashboard is read-only");
    return next();
  };
}

/**
 * Reads a request's JSON object, of at most 64 KiB. It requires the JSON content type, which an
 * HTML form cannot send.
 */
export async function readJsonBody({ req }: Context): Promise<Record<string, unknown>> {
  if (!/^application\/json\s*(;|$)/i.test(req.header("content-type") ?? "")) {
    throw new HTTPException(415, { message: "The request must be application/json" });
  }
  const chunks: Uint8Array[] = [];
  let size = 0;
  // Cancelling would close the connection before the refusal is sent.
  for await (const chunk of req.raw.body?.values({ preventCancel: true }) ?? []) {
    size += chunk.length;
    if (size > MAX_BODY_BYTES) throw new JobwardenError("TOO_LARGE", "The request is over 64 KiB");
    chunks.push(chunk);
  }
  let body: unknown;
  try {
    body = JSON.parse(Buffer.concat(chunks).toString());
  } catch (cause) {
    throw new JobwardenError("INVALID", "The request is not valid JSON", { cause });
  }
  return record(body, "The request");
}
