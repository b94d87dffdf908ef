import { Hono } from "hono";
import { encode, JobwardenError, oneOf, text } from "../base/index.js";
import type { AnyQueue } from "../queue/index.js";
import { ACTIONS } from "./actions.js";
import { bodyOf, type Env } from "./guard.js";
import { processNow, pulseOf } from "./pulse.js";
import { READINGS } from "./readings.js";
import { infoOf } from "./selection.js";
import { answerWithin } from "./watched-queue.js";

const PATIENCE = 8000;

const jobPart = oneOf(["input", "result", "error", "notes", "steps"]);

/** The routes that the page calls. */
export function apiRoutes(queue: AnyQueue | undefined): Hono<Env> {
  const api = new Hono<Env>();
  api.get("/about", (c) => c.json({ readOnly: c.var.readOnly, hasQueue: queue !== undefined }));
  api.get("/process", (c) => c.json(processNow()));
  if (!queue) {
    return api.all("*", () => {
      throw new JobwardenError("NOT_FOUND", "This dashboard was given no queue");
    });
  }
  for (const [name, read] of Object.entries({ ...READINGS, pulse: pulseOf })) {
    api.get(`/${name}`, async (c) =>
      c.json(await answerWithin<object>(PATIENCE, read(queue, c.req.query()))),
    );
  }
  api.get("/download", async (c) => {
    const part = jobPart(c.req.query("part"), "part");
    const job = await answerWithin(PATIENCE, infoOf(queue, text(c.req.query("id"), "id")));
    return c.body(encode(job[part], part, Number.POSITIVE_INFINITY) ?? "null", 200, {
      "content-type": "application/json",
      "content-disposition": `attachment; filename="job-${job.id}-${part}.json"`,
    });
  });
  for (const [name, act] of Object.entries(ACTIONS)) {
    api.post(`/${name}`, async (c) => c.json({ changed: await act(queue, await bodyOf(c)) }));
  }
  return api;
}
