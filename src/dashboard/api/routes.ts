import { Hono } from "hono";
import { encode, JobwardenError, oneOf, text } from "../../base/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { type Env, readJsonBody } from "../http/guard.js";
import { withStoreTimeout } from "../store-timeout.js";
import { ACTIONS } from "./actions.js";
import { getJobInfo } from "./job-lookup.js";
import { describeProcess } from "./process-tree.js";
import { QUERIES } from "./queries.js";

const STORE_TIMEOUT = 8000;

const jobPart = oneOf(["input", "result", "error", "notes", "steps", "messages"]);

/** The routes of the JSON API that the page calls. */
export function createApiRoutes(
  queue: AnyQueue | undefined,
  returnTo: string | undefined,
): Hono<Env> {
  const api = new Hono<Env>();
  api.get("/about", (c) =>
    c.json({ readOnly: c.var.readOnly, hasQueue: queue !== undefined, returnTo }),
  );
  api.get("/process", (c) => c.json(describeProcess()));
  if (!queue) {
    return api.all("*", () => {
      throw new JobwardenError("NOT_FOUND", "This dashboard was given no queue");
    });
  }
  for (const [name, read] of Object.entries(QUERIES)) {
    api.get(`/${name}`, async (c) =>
      c.json(await withStoreTimeout<object>(STORE_TIMEOUT, read(queue, c.req.query()))),
    );
  }
  api.get("/download", async (c) => {
    const part = jobPart(c.req.query("part"), "part");
    const job = await withStoreTimeout(
      STORE_TIMEOUT,
      getJobInfo(queue, text(c.req.query("id"), "id")),
    );
    return c.body(encode(job[part], part, Number.POSITIVE_INFINITY) ?? "null", 200, {
      "content-type": "application/json",
      "content-disposition": `attachment; filename="job-${job.id}-${part}.json"`,
    });
  });
  for (const [name, act] of Object.entries(ACTIONS)) {
    api.post(`/${name}`, async (c) => c.json({ changed: await act(queue, await readJsonBody(c)) }));
  }
  return api;
}
