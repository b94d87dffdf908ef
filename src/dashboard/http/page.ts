import { createHash } from "node:crypto";
import { Hono } from "hono";
import { etag } from "hono/etag";
import { ASSETS } from "./embedded.js";

const CONTENT_TYPES = {
  "app.js": "text/javascript",
  "app.css": "text/css",
  "icon.svg": "image/svg+xml",
};

/**
 * The script's URL is computed in the browser, because the page's path may lack its trailing slash
 * or be rewritten by a proxy.
 */
const LOADER = `import(location.origin + location.pathname.replace(/\\/?$/, "/assets/app.js"))`;

const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>jobwarden</title>
<link rel="icon" href="data:,">
<script type="module">${LOADER}</script>
<body><noscript>The dashboard needs JavaScript.</noscript></body>
</html>`;

/** Allows only the dashboard's own files, and forbids the DOM APIs that turn text into markup. */
export const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  `script-src 'self' 'sha256-${createHash("sha256").update(LOADER).digest("base64")}'`,
  "style-src 'self'",
  "img-src 'self' data:",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
].join("; ");

/** The routes of the page and its assets, none of which holds any data. */
export function createPageRoutes(): Hono {
  const app = new Hono().get("/", (c) => c.html(PAGE));
  for (const [name, type] of Object.entries(CONTENT_TYPES)) {
    app.get(`/assets/${name}`, etag(), (c) =>
      c.body(ASSETS[name] as string, 200, {
        "content-type": `${type}; charset=utf-8`,
        "cache-control": "private, no-cache",
      }),
    );
  }
  return app;
}
