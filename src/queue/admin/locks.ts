import { randomUUID } from "node:crypto";
import {
  type Check,
  type Duration,
  duration,
  limit,
  listOf,
  period,
  readOptions,
} from "../../base/index.js";
import { HOLD_PREFIX } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";
import { name as checkName } from "../format/names.js";
import { toStoredCount, toStoredDuration } from "../format/numbers.js";

/**
 * One hold on a named lock. It expires by itself, and leaving an `await using` block releases it.
 */
export interface Lock extends AsyncDisposable {
  readonly name: string;
  /** Tells this hold from the others in `queue.locks()`. */
  readonly owner: string;
  /** Makes it last for `time` from now. Resolves to false if it had lapsed or been released. */
  extend(time: Duration): Promise<boolean>;
  /** Releases this hold and no other. Resolves to false if it had lapsed or been released. */
  release(): Promise<boolean>;
}

/** A hold on a lock, as anyone can see it. */
export interface LockInfo {
  name: string;
  owner: string;
  expires: Date;
}

const isHoldName = (name: unknown): name is string =>
  typeof name === "string" && name.startsWith(HOLD_PREFIX);

/** The lock that a `RetryAfterError` makes has a key or a task in its name, which can make that longer than others. */
const lockName: Check<string> = (value, what) => {
  return isHoldName(value) && !/[\0\p{Cs}]/u.test(value) ? value : checkName(value, what);
};

/** Takes a hold on a lock, unless `limit` others have one. */
export async function lock(
  client: StoreClient,
  name: string,
  time: Duration,
  options: unknown,
): Promise<Lock | undefined> {
  checkName(name, "lock: name");
  const ms = toStoredDuration(duration(time, "lock: duration"));
  const maxHolders = toStoredCount(readOptions("lock", options, { limit: limit(1) }).limit ?? 1);
  const owner = randomUUID();
  if (!(await client.retrying((store) => store.lock(name, owner, ms, maxHolders))))
    return undefined;
  const release = async () => (await client.retrying((store) => store.unlock(name, owner))) > 0;
  return {
    name,
    owner,
    release,
    async extend(more) {
      const ms = toStoredDuration(period(more, "extend: duration"));
      return client.retrying((store) => store.lock(name, owner, ms, 0));
    },
    [Symbol.asyncDispose]: async () => void (await release()),
  };
}

/** Releases every hold on a lock, and returns how many there were. */
export async function unlock(client: StoreClient, name: string): Promise<number> {
  lockName(name, "unlock: name");
  const released = await client.change((store) => store.unlock(name, null));
  if (isHoldName(name)) client.hint("ready");
  return released;
}

/** The holds that have not lapsed, by name and then expiry. */
export async function locks(client: StoreClient, filter: unknown): Promise<LockInfo[]> {
  const { names = null } = readOptions("locks", filter, { names: listOf(lockName) });
  const holds = await client.retrying((store) => store.locks(names));
  holds.sort((a, b) => a.name.localeCompare(b.name) || a.expires - b.expires);
  return holds.map(({ name, owner, expires }) => ({ name, owner, expires: new Date(expires) }));
}
