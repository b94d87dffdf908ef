import { randomUUID } from "node:crypto";
import { redisStore } from "jobwarden/redis";

const server = process.env.JOBWARDEN_TEST_REDIS_URL;

/** Each store has a prefix of its own on the shared server. */
function url() {
  const address = new URL(server);
  address.searchParams.set("prefix", `test-${randomUUID()}`);
  return address.href;
}

export default server
  ? { name: "Redis", open: (options) => redisStore({ ...options, url: url() }), url }
  : undefined;
