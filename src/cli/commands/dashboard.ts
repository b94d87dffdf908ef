import type { Command } from "commander";
import { ignore } from "../../base/index.js";
import { count, repeatable } from "../input/flag-parsers.js";
import type { Invocation } from "../invocation.js";
import { onStopSignal } from "../signals.js";

interface Flags {
  host?: string;
  port?: number;
  token?: string;
  readOnly?: boolean;
  returnTo?: string;
  allowHost?: string[];
}

async function serve(invocation: Invocation, { allowHost, ...flags }: Flags): Promise<void> {
  const token = flags.token ?? invocation.token;
  // Imported here so that other commands do not spend time loading the web server.
  const { serveDashboard } = await import("../../dashboard/index.js");
  const queue = await invocation.openQueue();
  const { url, close } = await serveDashboard({ ...flags, queue, token, hosts: allowHost });
  let stopListening = ignore;
  const stopped = new Promise((resolve) => {
    stopListening = onStopSignal(resolve);
  });
  invocation.terminal.printResult({ url }, () => [
    `The dashboard of ${invocation.storeName} is at ${url}`,
  ]);
  await stopped;
  stopListening();
  await close();
}

/** Adds `dashboard`. */
export function addDashboard(program: Command, invocation: Invocation): void {
  program
    .command("dashboard")
    .description("serve the web dashboard until stopped")
    .option(
      "--host <address>",
      "where to listen; any but loopback needs a token (default: 127.0.0.1)",
    )
    .option("-p, --port <number>", "0 picks a free one (default: 7420)", count(0, 65_535))
    .option("--token <secret>", "a secret that the page asks for (default: $JOBWARDEN_TOKEN)")
    .option("--return-to <url>", "add a link back to your application")
    .option("--read-only", "refuse every change")
    .option(
      "--allow-host <name>",
      "a host name to answer to, such as a proxy's (repeatable)",
      repeatable(String),
    )
    .action((flags: Flags) => serve(invocation, flags));
}
