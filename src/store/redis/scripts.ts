// Builds each script from the files in lua/.
import { createHash } from "node:crypto";
import {
  HOLD_OWNER,
  HOLD_PREFIX,
  HOUR,
  KEPT_ERRORS,
  MAX_ANSWER_BYTES,
  MAX_CLAIMED_NOTES,
  STEP,
  SUSPECT_LOSSES,
  TOKEN_TTL,
} from "../index.js";
import { LUA_FILES } from "./embedded.js";

/** The version of the layout of the keys that the scripts read and write. */
export const SCHEMA_VERSION = 2;

/**
 * A script's first line, which declares what it may do. A `write` script runs even if the server's
 * memory is full. A `grow` script has no such line, so a full server refuses it only at its first
 * write, and it can still answer a repeated call from its token.
 */
const FIRST_LINES = {
  read: "#!lua flags=no-writes",
  write: "#!lua flags=allow-oom",
  grow: "",
};

/** What an operation may do. */
export type Access = keyof typeof FIRST_LINES;

/** Each operation's file in lua/operations/, and what it may do. */
const OPERATIONS = {
  enqueue: ["enqueue", "grow"],
  upload: ["enqueue", "grow"],
  discard: ["enqueue", "write"],
  applyPart: ["enqueue", "write"],
  exchange: ["exchange", "write"],
  advance: ["exchange", "write"],
  update: ["changes", "write"],
  cancel: ["changes", "write"],
  retry: ["changes", "write"],
  remove: ["changes", "write"],
  prune: ["changes", "write"],
  takeEndings: ["changes", "write"],
  outcomes: ["read", "read"],
  read: ["read", "read"],
  texts: ["read", "read"],
  keyHolders: ["read", "read"],
  relatives: ["read", "read"],
  stats: ["read", "read"],
  history: ["read", "read"],
  list: ["find", "read"],
  count: ["find", "read"],
  heartbeat: ["workers", "write"],
  inbox: ["workers", "write"],
  broadcast: ["workers", "write"],
  unregister: ["workers", "write"],
  rescue: ["workers", "write"],
  workers: ["workers", "read"],
  lock: ["locks", "write"],
  unlock: ["locks", "write"],
  locks: ["locks", "read"],
  dropLocks: ["locks", "write"],
  schedules: ["schedules", "read"],
  removeSchedule: ["schedules", "write"],
  open: ["store", "write"],
  migrate: ["migrate", "write"],
  setPaused: ["store", "write"],
  reset: ["store", "write"],
  deleteOldKeys: ["store", "write"],
} as const satisfies Record<string, [file: string, access: Access]>;

/** The name of a function in a script's `operations`. */
export type Operation = keyof typeof OPERATIONS;

/** A script, and the digest by which the server knows it. */
export interface Script {
  source: string;
  sha: string;
}

const CONSTANTS = {
  SCHEMA_VERSION,
  STEP,
  TOKEN_TTL,
  HOUR,
  KEPT_ERRORS,
  MAX_ANSWER_BYTES,
  MAX_CLAIMED_NOTES,
  SUSPECT_LOSSES,
  HOLD_PREFIX,
  HOLD_OWNER,
};
const scripts = new Map<string, Script>();

/**
 * Adds a Lua file to `texts`, after the files that its `-- needs:` line names. A file with the line
 * `-- on demand: name` returns a table, and runs only when a script first uses `name` to refer to
 * it.
 */
function include(name: string, texts: Map<string, string>): void {
  if (texts.has(name)) return;
  const text = LUA_FILES[`${name}.lua`] as string;
  const needs = /^-- needs: (.+)/.exec(text)?.[1]?.split(" ") ?? [];
  for (const needed of needs) include(needed, texts);
  const local = /^-- on demand: (\w+)$/m.exec(text)?.[1];
  texts.set(name, local ? `local ${local} = onDemand(function()\n${text}end)` : text);
}

function assemble(file: string, access: Access): Script {
  const texts = new Map<string, string>();
  include("prelude", texts);
  include(`operations/${file}`, texts);
  const constants = Object.entries(CONSTANTS).map(
    ([name, value]) => `local ${name} = ${JSON.stringify(value)}`,
  );
  const source = [FIRST_LINES[access], ...constants, ...texts.values(), "return run()"].join("\n");
  return { source, sha: createHash("sha1").update(source).digest("hex") };
}

/** The script that contains an operation. `access` defaults to the operation's own. */
export function getScript(operation: Operation, access: Access = OPERATIONS[operation][1]): Script {
  const [file] = OPERATIONS[operation];
  const script = scripts.get(`${file} ${access}`) ?? assemble(file, access);
  scripts.set(`${file} ${access}`, script);
  return script;
}
