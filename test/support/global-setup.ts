import { existsSync, readdirSync } from "node:fs";

/**
 * Calls the `start` function of each file in servers/, once for the whole run. Each one starts its
 * server, puts the address in an environment variable for the tests, and returns a function that
 * stops the server.
 */
export default async function setUp() {
  // Node reads the NODE_EXTRA_CA_CERTS file at every start, which can triple the cost of the many
  // processes that tests start. Only npm needs it, and test/package.test.ts restores it for npm.
  process.env.CERTS_FOR_NPM = process.env.NODE_EXTRA_CA_CERTS ?? "";
  delete process.env.NODE_EXTRA_CA_CERTS;
  const folder = new URL("servers/", import.meta.url);
  const files = existsSync(folder) ? readdirSync(folder) : [];
  const stops = await Promise.all(
    files.map(async (file) => (await import(new URL(file, folder).href)).start()),
  );
  return async () => void (await Promise.all(stops.map((stop) => stop?.())));
}
