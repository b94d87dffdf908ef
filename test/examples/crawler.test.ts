import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test, vi } from "vitest";
import { range, SLOW } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

const RATE = 8;

/** A site whose pages all link to each other. `answer` may give a status and headers in place of a page. */
async function startSite(pageCount, answer = (_path, _count) => undefined) {
  const site = { requests: [], opened: undefined, links: range(pageCount).map((n) => `/${n}#top`) };
  const server = createServer(async ({ url: path }, response) => {
    site.requests.push({ path, at: performance.now() });
    await site.opened;
    const count = site.requests.filter((request) => request.path === path).length;
    const [status, headers] = answer(path, count) ?? [200, { "content-type": "text/html" }];
    response
      .writeHead(status, headers)
      .end(site.links.map((link) => `<a href="${link}">`).join(""));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return Object.assign(site, { url: `http://127.0.0.1:${server.address().port}` });
}

test("the crawler fetches each page once, keeps its rate, honours Retry-After and ends", async () => {
  const busy = await startSite(3, (path, count) => {
    if (path === "/0" && count === 1) return [429, { "retry-after": "2" }];
    if (path === "/moved") return [301, { location: "/1" }];
    return path === "/missing" ? [404] : undefined;
  });
  const [calm, outside] = [await startSite(RATE + 4), await startSite(1)];
  busy.links.push("/moved", "/missing", "mailto:", "http://[", `${outside.url}/0`);
  calm.links.push(`${busy.url}/1`, `${busy.url}/2`);
  const env = { ...process.env, RATE: String(RATE) };
  const run = launch([...example("crawler"), `${busy.url}/0`, `${calm.url}/0`], { env });
  // The calm site's links to the busy one are then found while that is on hold.
  calm.opened = run.printed(/backing off/);
  await calm.opened;
  const { code, stdout, stderr } = await run.ended;
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toMatch(new RegExp(`\\n${RATE + 8} pages fetched, 1 failed\\n$`));
  expect(stdout).toContain(`failed ${busy.url}/missing: `);

  const pathsOf = ({ requests }) => requests.map(({ path }) => path).sort();
  expect(pathsOf(busy)).toEqual(["/0", "/0", "/1", "/2", "/missing", "/moved"]);
  expect(pathsOf(calm)).toEqual(
    range(RATE + 4)
      .map((n) => `/${n}`)
      .sort(),
  );
  expect(outside.requests).toEqual([]);
  expect(busy.requests[1].at - busy.requests[0].at).toBeGreaterThan(1990);
  expect(calm.requests[1].at).toBeLessThan(busy.requests[1].at);
  // These two are sent a second apart. The margin allows for the time that the first takes to arrive.
  expect(calm.requests[RATE + 3].at - calm.requests[1].at).toBeGreaterThan(500);
});
