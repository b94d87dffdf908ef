import { createPool } from "jobwarden";
import { expect, test } from "vitest";

test("a job can be logged as JSON", async () => {
  const job = createPool().asyncPerform(() => 1);
  await job;
  expect(JSON.parse(JSON.stringify({ job }))).toEqual({ job: { id: job.id, state: "finished" } });
});
