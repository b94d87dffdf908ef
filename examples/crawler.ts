// Crawls a site with a supervised pipeline. It fetches each page once, keeps to a rate for each host,
// and sends a host nothing new while its Retry-After lasts.
//   npx tsx examples/crawler.ts http://localhost:3000/ [more start pages]
// It follows only links to the hosts of its start pages. RATE sets the requests a second for each host.
import {
  FatalError,
  type Middleware,
  pipeline,
  RetryAfterError,
  type StageContext,
  supervise,
} from "jobwarden";

interface Page {
  url: URL;
  links: string[];
}

const startPages = process.argv.slice(2);
if (startPages.length === 0 || !startPages.every((url) => URL.canParse(url))) {
  console.error("Usage: crawler.ts URL [URL ...]");
  process.exit(2);
}
const hosts = new Set(startPages.map((url) => new URL(url).host));
const seen = new Set<string>();
const totals = { fetched: 0, failed: 0 };

/** The milliseconds to wait, and at least a second. The header has a number of seconds, or a date. */
function readRetryAfter(response: Response): number {
  const header = response.headers.get("retry-after") ?? "";
  const wait = /^[\d.]+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return Math.max(wait || 0, 1000);
}

async function fetchPage(url: URL, { signal }: { signal: AbortSignal }): Promise<Page> {
  // A redirect is treated as a link, so that its target is also fetched once and within the limits.
  const response = await fetch(url, { signal, redirect: "manual" });
  const { ok, status, headers } = response;
  if (ok && headers.get("content-type")?.includes("html")) {
    const links = (await response.text()).matchAll(/<a\s[^>]*?href=["']([^"']*)/gi);
    return { url, links: Array.from(links, ([, link = ""]) => link.replaceAll("&amp;", "&")) };
  }
  response.body?.cancel().catch(() => {});
  if (status === 429 || status === 503)
    throw new RetryAfterError(readRetryAfter(response), { hold: "key" });
  if (status >= 500) throw new Error(`status ${status}`);
  if (status >= 400) throw new FatalError(`status ${status}`);
  const location = headers.get("location");
  return { url, links: location ? [location] : [] };
}

function followLinks({ url, links }: Page): void {
  totals.fetched++;
  console.log(`fetched ${url}`);
  for (const link of links) if (URL.canParse(link, url.href)) visit(new URL(link, url));
}

function visit(url: URL): void {
  url.hash = "";
  if (!hosts.has(url.host) || seen.has(url.href)) return;
  seen.add(url.href);
  app.child("pages")?.push(url, { link: false });
}

const logBackOff: Middleware<StageContext> = (url, _, next) =>
  next().catch((error) => {
    if (error instanceof RetryAfterError)
      console.log(`backing off for ${error.delay} ms after ${url}`);
    throw error;
  });

function startPipeline() {
  return pipeline<URL>({
    middleware: [logBackOff],
    onError(error, job) {
      totals.failed++;
      console.log(`failed ${job?.payload}: ${(error as Error).message}`);
    },
  })
    .stage("fetch", fetchPage, {
      concurrency: 8,
      // Pages that wait for a busy host stay in the buffer, and must leave room for those of other hosts.
      buffer: 10_000,
      key: ({ host }) => host,
      keyConcurrency: 2,
      keyRate: { limit: Number(process.env.RATE ?? 5), per: "1s" },
      attempts: 3,
      timeout: "10s",
      maxPostponements: 5,
    })
    .stage("follow", followLinks);
}

const app = await supervise([{ id: "pages", start: startPipeline }]);
for (const url of startPages) visit(new URL(url));
await app.child("pages")?.idle();
await app.stop();
console.log(`${totals.fetched} pages fetched, ${totals.failed} failed`);
