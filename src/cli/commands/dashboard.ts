import type { Command } from "commander";
import { ignore } from "../../base/index.js";
import { count, each } from "../flag-values.js";
import type { Session } from "../session.js";
import { onStopSignal } from "../signals.js";

interface Flags {
  host?: string;
  port?: number;
  token?: string;
  readOnly?: boolean;
  allowHost?: string[];
}

async function serve(session: Session, { allowHost, ...flags }: Flags): Promise<void> {
  const token = flags.token ?? session.token;
  // No other command needs the web server, so none waits for it to load.
  const { serveDashboard } = await import("../../dashboard/index.js");
  const queue = await session.open();
  const { url, close } = await serveDashboard({ ...flags, queue, token, hosts: allowHost });
  let stopListening = ignore;
  const stopped = new Promise((resolve) => {
    stopListening = onStopSignal(resolve);
  });
  session.terminal.result({ url }, () => [`The dashboard of ${session.storeName} is at ${url}`]);
  await stopped;
  stopListening();
  await close();
}

/** Adds `dashboard`. */
export function addDashboard(program: Command, session: Session): void {
  program
    .command("dashboard")
    .description("serve the web dashboard until stopped")
    .option(
      "--host <address>",
      "where to listen; any but loopback needs a token (default: 127.0.0.1)",
    )
    .option("-p, --port <number>", "0 picks a free one (default: 7420)", count(0, 65_535))
    .option("--token <secret>", "a secret that the page asks for (default: $JOBWARDEN_TOKEN)")
    .option("--read-only", "refuse every change")
    .option(
      "--allow-host <name>",
      "a host name to answer to, such as a proxy's (repeatable)",
      each(String),
    )
    .action((flags: Flags) => serve(session, flags));
}
