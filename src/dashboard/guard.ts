import { isIP } from "node:net";
import type { Context, MiddlewareHandler } from "hono";
import { HTTPException } from "hono/http-exception";
import { checkThat, JobwardenError, record } from "../base/index.js";

/** What a request may do: everything, look, or nothing. A `Response` refuses it and is sent instead. */
export type Access = boolean | "read-only" | Response;

/** What a request carries through the routes. */
export interface Env {
  /** `native` is the framework's own request. */
  Bindings: { native: unknown };
  Variables: { readOnly: boolean };
}

/** Who may ask for what. */
export interface Rules {
  authorize(request: Request, native: unknown): Access | PromiseLike<Access>;
  hosts: readonly string[];
  readOnly: boolean;
}

const LARGEST_BODY = 64 * 1024;

/** An item of the `hosts` option. */
export const hostName = checkThat<string>(
  'a host name in lower case, without a scheme or port, or "*"',
  (value) => typeof value === "string" && /^([a-z\d_.-]+|\*)$/.test(value),
);

function refusal(message: string): HTTPException {
  return new HTTPException(403, { message });
}

/** A foreign page can point its own name at this server, but not an address or `localhost`. */
function checkHost(hostname: string, hosts: Rules["hosts"]): void {
  if (isIP(hostname.replace(/^\[|\]$/g, "")) || /(^|\.)localhost$/.test(hostname)) return;
  if (hosts.includes(hostname) || hosts.includes("*")) return;
  throw refusal(`The host "${hostname}" is not in the dashboard's hosts option`);
}

/** Where the browser says nothing of the site, its `Origin` must be the `Host`. Scripts send neither. */
function checkOrigin({ headers }: Request, host: string): void {
  const site = headers.get("sec-fetch-site");
  const origin = headers.get("origin");
  // A proxy may rewrite Host, so the browser's own verdict comes first.
  if (site === null ? origin === null || URL.parse(origin)?.host === host : site === "same-origin")
    return;
  throw refusal("Changes are only accepted from the dashboard's own page");
}

/** Lets a request through only if the rules allow it. */
export function guard(rules: Rules): MiddlewareHandler<Env> {
  return async (c, next) => {
    const { host, hostname } = new URL(c.req.url);
    const isChange = c.req.method !== "GET" && c.req.method !== "HEAD";
    checkHost(hostname, rules.hosts);
    if (isChange) checkOrigin(c.req.raw, host);
    const access = await rules.authorize(c.req.raw, c.env.native);
    // A redirect's headers are frozen, and ours have yet to be added.
    if (access instanceof Response) return new Response(access.body, access);
    if (access !== true && access !== "read-only") throw refusal("You may not use this dashboard");
    c.set("readOnly", rules.readOnly || access === "read-only");
    if (isChange && c.var.readOnly) throw refusal("The dashboard is read-only");
    return next();
  };
}

/** The JSON object in a request. No form can send one, and no more than 64 KiB of it is read. */
export async function bodyOf({ req }: Context): Promise<Record<string, unknown>> {
  if (!/^application\/json\s*(;|$)/i.test(req.header("content-type") ?? "")) {
    throw new HTTPException(415, { message: "The request must be application/json" });
  }
  const chunks: Uint8Array[] = [];
  let size = 0;
  // Cancelling would close the connection before the refusal is sent.
  for await (const chunk of req.raw.body?.values({ preventCancel: true }) ?? []) {
    size += chunk.length;
    if (size > LARGEST_BODY) throw new JobwardenError("TOO_LARGE", "The request is over 64 KiB");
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
