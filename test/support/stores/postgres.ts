import { randomUUID } from "node:crypto";
import { postgresStore } from "jobwarden/postgres";

const server = process.env.JOBWARDEN_TEST_POSTGRES_URL;

/** Each store has a schema of its own, on the shared server unless another is given. */
function url(base = server) {
  const address = new URL(base);
  address.searchParams.set("schema", `test_${randomUUID().replaceAll("-", "")}`);
  return address.href;
}

export default server
  ? { name: "PostgreSQL", open: (options) => postgresStore({ ...options, url: url() }), url }
  : undefined;
