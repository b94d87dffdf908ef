import { randomUUID } from "node:crypto";
import {
  anything,
  type Check,
  encode,
  invalid,
  listOf,
  text,
  wholeNumber,
} from "../../base/index.js";
import { signalName } from "../../job/index.js";
import type { StoreClient } from "../client/store-client.js";
import { jobId, name } from "../format/names.js";

/** A signal by its name, with or without `SIG`. */
const signal: Check<NodeJS.Signals> = (value, what) =>
  signalName(
    typeof value === "string" ? value.toUpperCase().replace(/^(SIG)?/, "SIG") : value,
    what,
  );

/** The commands that every worker knows, with the checks for their arguments. */
export const BUILT_IN_COMMANDS = new Map<string, Check<unknown>[]>([
  ["jobs", [wholeNumber(0)]],
  ["spare", [wholeNumber(0)]],
  ["kill", [signal, jobId]],
  ["stop", [jobId]],
]);

/** Sends a command to some workers or all, and returns how many it reached. */
export async function broadcast(
  client: StoreClient,
  command: string,
  given: unknown,
  workers: unknown,
): Promise<number> {
  let args = listOf(anything)(given, "broadcast: args");
  const checks = BUILT_IN_COMMANDS.get(text(command, "broadcast: command"));
  if (checks && args.length !== checks.length) {
    throw invalid(`broadcast: the args of "${command}"`, `a list of ${checks.length}`, args);
  }
  if (checks)
    args = checks.map((check, index) =>
      check(args[index], `broadcast: argument ${index + 1} of "${command}"`),
    );
  const ids = workers === undefined ? null : listOf(name)(workers, "broadcast: workers");
  const body = encode([command, ...args], "The command", client.settings.maxSize) as string;
  const reached = await client.change((store) => store.broadcast({ id: randomUUID(), body }, ids));
  client.hint("inbox");
  return reached;
}
