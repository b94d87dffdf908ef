// The Redis store. Its logic runs on the server, so read lua/prelude.lua after this file. A file in
// operations/ is the client's side of the file with the same name in lua/operations/.
// The job's state machine is the table in ../rules/transitions.ts, and the Lua cites its rows by
// name wherever it changes a job's status.

import { STORE_VERSION, type Store } from "../index.js";
import { createClientFactory } from "./connection/client-factory.js";
import { HintListener } from "./connection/hint-listener.js";
import { ScriptRunner } from "./connection/script-runner.js";
import { padId } from "./encoding.js";
import { retry, update } from "./operations/changes.js";
import { enqueue } from "./operations/enqueue.js";
import { exchange } from "./operations/exchange.js";
import { count, list } from "./operations/find.js";
import { locks } from "./operations/locks.js";
import { outcomes, read, takeEndings } from "./operations/read.js";
import { schedules } from "./operations/schedules.js";
import { rescue, workers } from "./operations/workers.js";
import { type RedisConnection, type RedisOptions, readSettings } from "./options.js";

export type { RedisConnection, RedisOptions };

/**
 * Opens a queue's store in Redis 7 or later, or Valkey, which workers on any number of machines may
 * share.
 *
 * @example
 * ```ts
 * import { createQueue } from "jobwarden/queue";
 * import { redisStore } from "jobwarden/redis";
 *
 * const store = await redisStore({ url: process.env.REDIS_URL, prefix: "mail" });
 * const queue = await createQueue({ store, tasks: { send: (to: string) => `Sent to ${to}` } });
 * await queue.enqueue("send", "team@example.com");
 * await queue.close();
 * ```
 */
export async function redisStore(options: RedisOptions): Promise<Store> {
  const settings = readSettings(options);
  const clientFactory = await createClientFactory(settings);
  const runner = new ScriptRunner(settings, clientFactory);
  await runner.connect().catch((error) => {
    runner.close();
    throw error;
  });
  const hintListener = new HintListener(settings, clientFactory);
  const close = async () => {
    hintListener.close();
    runner.close();
  };

  return {
    isLocal: false,
    version: STORE_VERSION,
    enqueue: (insertions, token) => enqueue(runner, insertions, token),
    exchange: (reports, request) => exchange(runner, reports, request),
    advance: () => runner.run("advance"),
    takeEndings: () => takeEndings(runner),
    update: (updates) => update(runner, updates),
    async cancel(ids, reason) {
      const wasCancelled = await runner.run<boolean[]>("cancel", { ids: ids.map(padId), reason });
      return ids.filter((_, index) => wasCancelled[index]);
    },
    retry: (changes) => retry(runner, changes),
    remove: (ids) => runner.run("remove", { ids: ids.map(padId) }),
    async prune(state, age, cursor) {
      // Deletes the keys that were left if a process died in the middle of a reset.
      if (cursor === null) await runner.repeatUntil(false, "deleteOldKeys");
      return runner.run("prune", { state, age, cursor });
    },

    outcomes: (ids, maxBytes) => outcomes(runner, ids, maxBytes),
    read: (ids, maxBytes) => read(runner, ids, maxBytes),
    async keyHolders(key) {
      const [, ids] = await runner.runWithTexts<true, string[]>("keyHolders", { key });
      return ids.map(Number);
    },
    list: (filter, before, limit) => list(runner, filter, before, limit),
    count: (filter) => count(runner, filter),
    stats: () => runner.run("stats"),
    history: () => runner.run("history"),

    async heartbeat({ round, holding, ...worker }) {
      const held = holding.map(({ id, claim }) => `${padId(id)}:${claim}`);
      await runner.run("heartbeat", { worker, round, holding: held });
    },
    inbox: (worker, done) => runner.run("inbox", { worker, done }),
    broadcast: (command, ids) => runner.run("broadcast", { command, workers: ids }),
    unregister: (worker) => runner.repeatUntil(true, "unregister", { worker }),
    rescue: (steadyFor) => rescue(runner, steadyFor),
    workers: () => workers(runner),

    lock: (name, owner, duration, limit) => runner.run("lock", { name, owner, duration, limit }),
    unlock: (name, owner) => runner.run("unlock", { name, owner }),
    locks: (names) => locks(runner, names),

    schedules: (which) => schedules(runner, which),
    removeSchedule: (name) => runner.run("removeSchedule", { name }),
    async setPaused(queue, paused) {
      await runner.run("setPaused", { queue, paused });
    },
    async reset(what) {
      if (what === "all") await runner.run("reset");
      await runner.repeatUntil(false, what === "all" ? "deleteOldKeys" : "dropLocks");
    },
    listen: (listener) => hintListener.listen(listener),
    close,
    [Symbol.asyncDispose]: close,
  };
}
