import { expect, test, vi } from "vitest";
import { range, SLOW } from "../support/index.js";
import { example, launch } from "./launch.js";

vi.setConfig({ testTimeout: SLOW.timeout });

const ENDLESS = 10 ** 15;

async function startServer() {
  const run = launch(example("http-handler"), { env: { ...process.env, PORT: "0" } });
  await run.printed(/Listening on \S+\n/);
  const [url] = /http:\S+/.exec(run.stdout);
  return {
    run,
    primes: (below, signal) => fetch(`${url}/primes?below=${below}`, { signal }),
    count: (event) => run.stdout.split(` ${event}\n`).length - 1,
  };
}

test("a request gets its job's result, and SIGTERM ends the server", async () => {
  const { run, primes } = await startServer();
  expect(await (await primes(100_000)).json()).toEqual({ primes: 9592 });
  expect((await primes("many")).status).toBe(400);
  run.child.kill("SIGTERM");
  expect(await run.ended).toMatchObject({ code: 0, stderr: "" });
});

test("a full pool answers 503, and clients that leave free it", async () => {
  const { run, primes, count } = await startServer();
  const leave = new AbortController();
  const clients = Promise.allSettled(range(4).map(() => primes(ENDLESS, leave.signal)));
  await expect.poll(() => count("enqueued")).toBe(4);
  expect((await primes(10)).status).toBe(503);

  leave.abort();
  await clients;
  await expect.poll(() => count("cancelled")).toBe(4);
  expect(await (await primes(10)).json()).toEqual({ primes: 4 });
  expect(run.stderr).toBe("");
});
