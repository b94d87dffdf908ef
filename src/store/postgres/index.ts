// The PostgreSQL store. Its logic runs on the server, so read routines/entry.sql after this file.
// The job's state machine is the table in ../rules/transitions.ts, and the SQL cites its rows by
// name wherever it changes a job's status.

import { errorMessage, hasCode, JobwardenError, type Undo } from "../../base/index.js";
import {
  type Hint,
  HOLD_PREFIX,
  type Inserted,
  type JobRecord,
  STORE_VERSION,
  type Store,
  zeroCounts,
} from "../index.js";
import { Connections } from "./connection/connections.js";
import { HintListener } from "./connection/hint-listener.js";
import { HintSender } from "./connection/hint-sender.js";
import { type PostgresClient, type PostgresPool, queryJson, serialize } from "./driver.js";
import { type EnqueueAnswer, packEnqueue } from "./enqueue.js";
import { type ExchangeAnswer, packExchange, toByteLimit, toFinite } from "./exchange.js";
import { checkServer, hasStore, install, type ServerInfo } from "./install.js";
import { buildMigrationScript, VERSION } from "./migration-script.js";
import { DEFAULT_SCHEMA, type PostgresOptions, readSettings, type Settings } from "./options.js";
import { toDriverUrl, urlWithoutTls } from "./url.js";
import { toUserTransaction } from "./user-transaction.js";

export type { PostgresClient, PostgresOptions, PostgresPool };

/**
 * One more second for each megabyte of a write. With `timeout` alone, every try of a large write
 * would fail.
 */
const extraTimeout = (json: string) => Math.floor(json.length / 1e6) * 1000;

/**
 * Builds the `Store`. Each operation is one call, which `dispatch` in routines/entry.sql routes by
 * name.
 */
function createStore(connections: Connections, settings: Settings, server: ServerInfo): Store {
  const { schema, timeout } = connections;
  const hintSender = new HintSender(connections, schema, server.mayNotify);
  // Listening occupies a connection permanently, so the pool must have more than one.
  const listens = (settings.listen ?? !server.isPooled) && connections.pools.size > 1;
  const subscriptions = new Set<Undo>();
  const testTime = () => (settings.now ? Math.floor(settings.now()) : null);

  /** With `notifies`, the call also sends the hint "ready", after its commit. */
  async function call<Answer>(
    operation: string,
    args: unknown = null,
    notifies = false,
  ): Promise<Answer> {
    const sql = `CALL "${schema}".run(${VERSION}, $1, $2, $3, $4, $5, NULL)`;
    const json = serialize(args);
    const values = [operation, json, testTime(), timeout, notifies ? schema : null];
    return connections.use((client) => queryJson<Answer>(client, sql, ...values), {
      timeout: timeout + extraTimeout(json),
      isUrgent: operation === "heartbeat",
    });
  }

  /**
   * An enqueue that sends its own hint. The hint can fail after the jobs are committed, so `args`
   * must have a token, which makes the call safe to repeat.
   */
  async function enqueueAndNotify(args: object): Promise<EnqueueAnswer> {
    try {
      return await call("enqueue", args, true);
    } catch (first) {
      hintSender.isWorking = false;
      if (hasCode(first, "UNAVAILABLE")) throw first;
      // With the token, the repeat either gets the stored answer or fails as the first call did,
      // before any commit.
      const answer = await call<EnqueueAnswer>("enqueue", args).catch((second) => {
        if (errorMessage(second) === errorMessage(first)) throw second;
        throw new JobwardenError("UNAVAILABLE", errorMessage(second), { cause: first });
      });
      hintSender.send("ready");
      return answer;
    }
  }

  /** Makes a call, and then sends `hints` unless `needsHints` is false for its answer. */
  async function callAndHint<Answer>(
    operation: string,
    args: unknown,
    hints: Hint[],
    needsHints: (answer: Answer) => unknown = () => true,
  ): Promise<Answer> {
    const answer = await call<Answer>(operation, args);
    if (needsHints(answer)) for (const hint of hints) hintSender.send(hint);
    return answer;
  }

  const close = () => {
    hintSender.flush();
    for (const stop of subscriptions) stop();
    return connections.close();
  };

  return {
    isLocal: false,
    version: STORE_VERSION,
    async enqueue(insertions, token) {
      let packed = packEnqueue(insertions, []);
      const notifies = token !== undefined && hintSender.tryReserve("ready");
      // Each pass leaves out at least one more insertion that is busy, so the loop ends.
      for (;;) {
        const args = { ...packed.args, token };
        const { busy, chunks } = await (notifies
          ? enqueueAndNotify(args)
          : call<EnqueueAnswer>("enqueue", args));
        // A repeated call gets the first call's answer, in which other insertions may have been
        // left out.
        if (String(busy) !== String(packed.args.busy)) packed = packEnqueue(insertions, busy);
        if (!chunks) continue;
        if (!notifies) hintSender.send("ready");
        return packed.unpack(chunks);
      }
    },
    async enqueueIn(transaction, insertion) {
      connections.assertOpen();
      const run = toUserTransaction(transaction, connections.label);
      const { args, unpack } = packEnqueue([insertion], []);
      const json = serialize(args);
      const notifies = hintSender.tryReserve("ready");
      if (!notifies) hintSender.send("ready");
      const statement = (argument: string) =>
        `SELECT "${schema}".enqueue_in_transaction(${VERSION}, CAST(${argument} AS jsonb), ${testTime()}, ${notifies}) AS answer`;
      const { chunks = [] } = (await run(statement, json)) as EnqueueAnswer;
      return unpack(chunks)[0] as Inserted;
    },
    async exchange(reports, request) {
      const { args, unpack } = packExchange(reports, request);
      const answer = await call<ExchangeAnswer>("exchange", args);
      const freesConcurrency =
        reports.length > 0 && request?.tasks.some((task) => task.concurrency);
      if (answer.affectsOthers || freesConcurrency) hintSender.send("ready", reports.length);
      if (answer.affectsOthers || reports.length > 0) hintSender.send("ended", reports.length);
      return unpack(answer);
    },
    async advance() {
      type Step = { more: boolean; affectsOthers: boolean };
      return (
        await callAndHint<Step>(
          "advance",
          null,
          ["ready", "ended", "inbox"],
          (s) => s.affectsOthers,
        )
      ).more;
    },
    takeEndings: () => call("takeEndings"),
    update: (updates) =>
      callAndHint("update", updates, updates.some(({ wakeIfStep }) => wakeIfStep) ? ["ready"] : []),
    cancel: (ids, reason) => callAndHint("cancel", { ids, reason }, ["inbox", "ended", "ready"]),
    retry: (changes) => callAndHint("retry", changes, ["ready"]),
    remove: (ids) => callAndHint("remove", ids, ["ended", "ready"]),
    prune: (state, age, cursor) => call("prune", { state, age: toFinite(age), cursor }),

    outcomes: (ids, maxBytes) => call("outcomes", { ids, maxBytes: toByteLimit(maxBytes) }),
    async read(ids, maxBytes) {
      type Answer = { now: number; jobs: JobRecord[]; unread: number };
      const { unread, ...answer } = await call<Answer>("read", {
        ids,
        maxBytes: toByteLimit(maxBytes),
      });
      for (const job of answer.jobs) if (!job.postponements) delete job.postponements;
      return unread > 0 ? { ...answer, unread } : answer;
    },
    keyHolders: (key) => call("keyHolders", { key }),
    list: (filter, before, limit) => call("list", { filter, before, limit }),
    count: async (filter) => ({ ...zeroCounts(), ...(await call<object>("count", filter)) }),
    stats: () => call("stats"),
    history: () => call("history"),

    async heartbeat(beat) {
      const holding = beat.holding.map(({ id, claim }) => ({ id, claim }));
      const args = { ...beat, holding, missingAfter: toFinite(beat.missingAfter) };
      await callAndHint("heartbeat", args, ["ready"], Boolean);
    },
    inbox: (worker, done) => call("inbox", { worker, done }),
    broadcast: (command, workers) => callAndHint("broadcast", { command, workers }, ["inbox"]),
    unregister: async (worker) => void (await callAndHint("unregister", { worker }, ["ready"])),
    rescue: (steadyFor) =>
      callAndHint(
        "rescue",
        { steadyFor: toFinite(steadyFor) },
        ["ready", "ended"],
        (n) => n.workers,
      ),
    workers: () => call("workers"),

    lock: (name, owner, duration, limit) =>
      call("lock", { name, owner, duration: toFinite(duration), limit: toFinite(limit) }),
    unlock: (name, owner) =>
      callAndHint("unlock", { name, owner }, name.startsWith(HOLD_PREFIX) ? ["ready"] : []),
    locks: (names) => call("locks", { names }),

    schedules: (which) => call("schedules", which),
    removeSchedule: (name) => call("removeSchedule", { name }),
    setPaused: async (queue, paused) =>
      void (await callAndHint("setPaused", { queue, paused }, paused ? [] : ["ready"])),
    reset: async (what) => void (await callAndHint("reset", { what }, ["ended", "inbox"])),

    ...(listens && {
      listen(listener) {
        connections.assertOpen();
        const stop = HintListener.forPool(connections).listen(schema, listener);
        subscriptions.add(stop);
        return () => {
          subscriptions.delete(stop);
          stop();
        };
      },
    }),
    close,
    [Symbol.asyncDispose]: close,
  };
}

async function open(settings: Settings): Promise<Store> {
  const connections = await Connections.open(settings);
  try {
    const server = await checkServer(connections);
    if (settings.hasPrismaSchema && !(await hasStore(connections, settings.schema))) {
      connections.schema = DEFAULT_SCHEMA;
    }
    await install(connections, settings);
    return createStore(connections, settings, server);
  } catch (error) {
    await connections.close();
    throw error;
  }
}

/**
 * Opens a queue's store in PostgreSQL 14 or later, which workers on any number of machines may
 * share.
 *
 * @example
 * ```ts
 * import { postgresStore } from "jobwarden/postgres";
 * import { createQueue } from "jobwarden/queue";
 *
 * const store = await postgresStore({ url: process.env.DATABASE_URL, schema: "mail" });
 * const queue = await createQueue({ store, tasks: { send: (to: string) => `Sent to ${to}` } });
 * await queue.enqueue("send", "team@example.com");
 * await queue.close();
 * ```
 */
export async function postgresStore(options: PostgresOptions): Promise<Store> {
  const settings = readSettings(options);
  const { url } = settings;
  if (!url) return open(settings);
  try {
    return await open({ ...settings, url: toDriverUrl(url) });
  } catch (error) {
    const plainUrl = /does not support SSL/.test(errorMessage(error)) && urlWithoutTls(url);
    if (!plainUrl) throw error;
    return open({ ...settings, url: toDriverUrl(plainUrl) });
  }
}

/**
 * The SQL that creates the store, or brings one of any older version up to date, for a migration tool of your
 * own. It is one statement, and may be run again. Nothing is connected to: a `url` only names the schema.
 */
export function migrationSql(options: Pick<PostgresOptions, "url" | "schema"> = {}): string {
  const { schema, hasPrismaSchema } = readSettings({ url: "postgres://", ...options });
  return buildMigrationScript(hasPrismaSchema ? DEFAULT_SCHEMA : schema).sql;
}
