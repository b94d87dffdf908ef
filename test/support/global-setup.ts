import { existsSync, readdirSync } from "node:fs";

/**
 * Runs the `start` of each file in servers/, once for the whole run. It starts its server, leaves the
 * address in the environment for the tests, and returns what stops it.
 */
export default async function setUp() {
  // Node reads this file at every start, which can triple the cost of the many processes that tests
  // start. Only npm needs it, and test/package.test.ts gives it back.
  process.env.CERTS_FOR_NPM = process.env.NODE_EXTRA_CA_CERTS ?? "";
  delete process.env.NODE_EXTRA_CA_CERTS;
  const folder = new URL("servers/", import.meta.url);
  const files = existsSync(folder) ? readdirSync(folder) : [];
  const stops = await Promise.all(
    files.map(async (file) => (await import(new URL(file, folder).href)).start()),
  );
  return async () => void (await Promise.all(stops.map((stop) => stop?.())));
}
