import { expect, test } from "vitest";
import { project } from "./support.js";

test("dashboard serves the store with the token of JOBWARDEN_TOKEN, until TERM", async () => {
  const { start, run, open } = project();
  await (await open()).enqueue("t", 1, { queue: "mail" });
  const dashboard = start("dashboard -p 0 --read-only --json", { JOBWARDEN_TOKEN: "s3cret" });
  await dashboard.prints("}\n");
  const { url } = JSON.parse(dashboard.result.stdout);

  const headers = { authorization: "Bearer s3cret" };
  expect((await fetch(`${url}api/about`)).status).toBe(401);
  expect(await (await fetch(`${url}api/about`, { headers })).json()).toMatchObject({
    readOnly: true,
  });
  expect(await (await fetch(`${url}metrics`, { headers })).text()).toContain('queue="mail"');
  const second = await run(`dashboard -p ${new URL(url).port}`);
  expect(second).toMatchObject({ code: 4, stderr: expect.stringContaining("in use") });

  dashboard.child.kill("SIGTERM");
  expect(await dashboard.ended).toEqual({ code: 0, stdout: `{"url":"${url}"}\n`, stderr: "" });
});

test("dashboard refuses a host that it cannot tell is loopback, unless there is a token", async () => {
  const { run, open } = project();
  await open();
  // This spelling is loopback too, so even a broken check would expose nothing.
  const refused = await run("dashboard --host 127.1 -p 0");
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining("needs a token") });
});
