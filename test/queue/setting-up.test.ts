import { supervise } from "jobwarden";
import { createQueue } from "jobwarden/queue";
import { expect, test } from "vitest";
import { openQueue } from "../support/queue.js";

test("a store that is given as undefined is refused, not taken for the default", async () => {
  await expect(createQueue({ store: process.env.NO_SUCH_VARIABLE })).rejects.toMatchObject({
    code: "INVALID",
  });
});

test("a worker given to a supervisor as run, in place of start, is stopped and named as the mistake", async () => {
  const queue = await openQueue("memory:", { echo: (input) => input });
  const app = await supervise([{ id: "w", run: () => queue.work() }], { onError() {} });
  expect((await app.exited).cause.message).toMatch(/use start for a service/);
  await expect.poll(() => queue.workers()).toEqual([]);
});
