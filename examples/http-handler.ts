// Awaits a job inside an HTTP handler, and cancels it when the client leaves.
//   npx tsx examples/http-handler.ts
//   curl 'http://127.0.0.1:3000/primes?below=1000000'
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { setImmediate } from "node:timers/promises";
import { createPool, JobwardenError } from "jobwarden";

const STATUS: Record<string, number> = { FULL: 503, STOPPED: 503, JOB_TIMEOUT: 504 };

const pool = createPool({ size: 2, maxWaiting: 2 });
for (const type of ["enqueued", "started", "finished", "failed", "cancelled"] as const) {
  pool.on(type, ({ job }) => console.log(`job ${job.id} ${type}`));
}

async function countPrimes(below: number, signal: AbortSignal): Promise<number> {
  let count = 0;
  for (let candidate = 2; candidate < below; candidate++) {
    let divisor = 2;
    while (divisor * divisor <= candidate && candidate % divisor !== 0) divisor++;
    if (divisor * divisor > candidate) count++;
    // Lets other requests in, and throws once the job is cancelled or has timed out.
    if (candidate % 10_000 === 0) await setImmediate(undefined, { signal });
  }
  return count;
}

async function handle(request: IncomingMessage, response: ServerResponse): Promise<void> {
  const reply = (status: number, body: object) => {
    response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
  };
  const below = Number(/^\/primes\?below=(\d+)$/.exec(request.url ?? "")?.[1]);
  if (!Number.isSafeInteger(below)) return reply(400, { error: "Try /primes?below=1000" });

  try {
    const job = pool.asyncPerform(({ signal }) => countPrimes(below, signal), { timeout: "30s" });
    // "close" also follows a complete reply, but cancelling a job that has ended does nothing.
    response.on("close", () => job.cancel("the client left"));
    reply(200, { primes: await job });
  } catch (error) {
    if (response.destroyed) return;
    const code = error instanceof JobwardenError ? error.code : "INTERNAL";
    if (!STATUS[code]) console.error(error);
    reply(STATUS[code] ?? 500, { error: code });
  }
}

const server = createServer(handle).listen(Number(process.env.PORT ?? 3000), "127.0.0.1", () => {
  console.log(`Listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`);
});

for (const name of ["SIGINT", "SIGTERM"]) {
  process.on(name, () => {
    server.close();
    void pool.stop({ grace: "5s" });
  });
}
