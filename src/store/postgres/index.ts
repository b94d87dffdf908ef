import { errorMessage, hasCode, JobwardenError, type Undo } from "../../base/index.js";
import {
  type Hint,
  type Inserted,
  type JobRecord,
  noJobs,
  STORE_VERSION,
  type Store,
} from "../index.js";
import { type EnqueueAnswer, pack } from "./chunks.js";
import { Connections } from "./connections.js";
import { explain, type PostgresClient, type PostgresPool, queryJson, serialize } from "./driver.js";
import { bounded, byteLimit, type ExchangeAnswer, packExchange } from "./exchange.js";
import { Announcer, Receiver } from "./hints.js";
import { checkServer, hasStore, install, type Server, VERSION } from "./install.js";
import {
  DEFAULT_SCHEMA,
  type PostgresOptions,
  readSettings,
  type Settings,
  transactionClient,
} from "./options.js";
import { driverUrl, urlWithoutTls } from "./url.js";

export type { PostgresClient, PostgresOptions, PostgresPool };

/** A second for each megabyte of a write. Within `timeout` alone, every try of a large one would fail. */
const extraTimeFor = (json: string) => Math.floor(json.length / 1e6) * 1000;

/** Each operation is one call to the routine that `dispatch`, in routines/entry.sql, has for its name. */
function storeOn(connections: Connections, settings: Settings, server: Server): Store {
  const { schema, timeout } = connections;
  const announcer = new Announcer(connections, schema, server.mayNotify);
  // Listening keeps a connection for good, so it must not be the only one.
  const listens = (settings.listen ?? !server.isPooled) && connections.source.size > 1;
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
      timeout: timeout + extraTimeFor(json),
      isUrgent: operation === "heartbeat",
    });
  }

  /** An enqueue that has a token and carries its own hint, which can fail when the jobs are already stored. */
  async function enqueueAndNotify(args: object): Promise<EnqueueAnswer> {
    try {
      return await call("enqueue", args, true);
    } catch (first) {
      announcer.isWorking = false;
      if (hasCode(first, "UNAVAILABLE")) throw first;
      // The token makes this give the stored answer, or else meet the same error before any commit.
      const answer = await call<EnqueueAnswer>("enqueue", args).catch((second) => {
        if (errorMessage(second) === errorMessage(first)) throw second;
        throw new JobwardenError("UNAVAILABLE", errorMessage(second), { cause: first });
      });
      announcer.announce("ready");
      return answer;
    }
  }

  /** A call after which others may have something to do, if `matters` says so of its answer. */
  async function change<Answer>(
    operation: string,
    args: unknown,
    hints: Hint[],
    matters: (answer: Answer) => unknown = () => true,
  ): Promise<Answer> {
    const answer = await call<Answer>(operation, args);
    if (matters(answer)) for (const hint of hints) announcer.announce(hint);
    return answer;
  }

  const close = () => {
    announcer.flush();
    for (const stop of subscriptions) stop();
    return connections.close();
  };

  return {
    isLocal: false,
    version: STORE_VERSION,
    async enqueue(insertions, token) {
      let packed = pack(insertions, []);
      const notifies = token !== undefined && announcer.takeTurn("ready");
      // Each further round leaves out at least one more insertion that is busy.
      for (;;) {
        const args = { ...packed.args, token };
        const { busy, chunks } = await (notifies
          ? enqueueAndNotify(args)
          : call<EnqueueAnswer>("enqueue", args));
        // A repeat gets the first call's answer, which may have left out other insertions than this one did.
        if (String(busy) !== String(packed.args.busy)) packed = pack(insertions, busy);
        if (!chunks) continue;
        if (!notifies) announcer.announce("ready");
        return packed.unpack(chunks);
      }
    },
    async enqueueIn(transaction, insertion) {
      connections.assertOpen();
      const client = transactionClient(transaction, "enqueue: transaction");
      const { args, unpack } = pack([insertion], []);
      const json = serialize(args);
      // Only the server knows when that transaction commits, so this hint has to travel in it.
      // If the server's queue of notifications were full, the hint would make that commit fail.
      const hint = announcer.takeTurn("ready")
        ? `, CASE WHEN pg_notification_queue_usage() < 0.5 THEN pg_notify('${schema}', 'ready') END`
        : "";
      if (!hint) announcer.announce("ready");
      const sql = `SELECT "${schema}".dispatch(${VERSION}, 'enqueueIn', $1, $2, false) AS answer${hint}`;
      try {
        const { chunks = [] } = await queryJson<EnqueueAnswer>(client, sql, json, testTime());
        return unpack(chunks)[0] as Inserted;
      } catch (error) {
        throw explain(error, connections.label, true);
      }
    },
    async exchange(reports, request) {
      const { args, unpack } = packExchange(reports, request);
      const answer = await call<ExchangeAnswer>("exchange", args);
      const freesRoom = reports.length > 0 && request?.tasks.some((task) => task.concurrency);
      if (answer.affectsOthers || freesRoom) announcer.announce("ready", reports.length);
      if (answer.affectsOthers || reports.length > 0) announcer.announce("ended", reports.length);
      return unpack(answer);
    },
    async advance() {
      type Step = { more: boolean; affectsOthers: boolean };
      return (
        await change<Step>("advance", null, ["ready", "ended", "inbox"], (s) => s.affectsOthers)
      ).more;
    },
    takeEndings: () => call("takeEndings"),
    update: (updates) => call("update", updates),
    cancel: (ids, reason) => change("cancel", { ids, reason }, ["inbox", "ended", "ready"]),
    retry: (changes) => change("retry", changes, ["ready"]),
    remove: (ids) => change("remove", ids, ["ended", "ready"]),
    prune: (state, age, cursor) => call("prune", { state, age: bounded(age), cursor }),

    outcomes: (ids, maxBytes) => call("outcomes", { ids, maxBytes: byteLimit(maxBytes) }),
    async read(ids, maxBytes) {
      type Answer = { now: number; jobs: JobRecord[]; unread: number };
      const { unread, ...answer } = await call<Answer>("read", {
        ids,
        maxBytes: byteLimit(maxBytes),
      });
      return unread > 0 ? { ...answer, unread } : answer;
    },
    keyHolders: (key) => call("keyHolders", { key }),
    list: (filter, before, limit) => call("list", { filter, before, limit }),
    count: async (filter) => ({ ...noJobs(), ...(await call<object>("count", filter)) }),
    stats: () => call("stats"),
    history: () => call("history"),

    async heartbeat(beat) {
      const holding = beat.holding.map(({ id, claim }) => ({ id, claim }));
      const args = { ...beat, holding, missingAfter: bounded(beat.missingAfter) };
      await change("heartbeat", args, ["ready"], Boolean);
    },
    inbox: (worker, done) => call("inbox", { worker, done }),
    broadcast: (command, workers) => change("broadcast", { command, workers }, ["inbox"]),
    unregister: async (worker) => void (await change("unregister", { worker }, ["ready"])),
    rescue: (steadyFor) =>
      change("rescue", { steadyFor: bounded(steadyFor) }, ["ready", "ended"], (n) => n.workers),
    workers: () => call("workers"),

    lock: (name, owner, duration, limit) =>
      call("lock", { name, owner, duration: bounded(duration), limit: bounded(limit) }),
    unlock: (name, owner) => call("unlock", { name, owner }),
    locks: (names) => call("locks", { names }),

    schedules: (which) => call("schedules", which),
    removeSchedule: (name) => call("removeSchedule", { name }),
    setPaused: async (queue, paused) =>
      void (await change("setPaused", { queue, paused }, paused ? [] : ["ready"])),
    reset: async (what) => void (await change("reset", { what }, ["ended", "inbox"])),

    ...(listens && {
      listen(listener) {
        connections.assertOpen();
        const stop = Receiver.of(connections).listen(schema, listener);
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
    return storeOn(connections, settings, server);
  } catch (error) {
    await connections.close();
    throw error;
  }
}

/** Opens a queue's store in PostgreSQL 14 or later, which workers on any number of machines may share. */
export async function postgresStore(options: PostgresOptions): Promise<Store> {
  const settings = readSettings(options);
  const { url } = settings;
  if (!url) return open(settings);
  try {
    return await open({ ...settings, url: driverUrl(url) });
  } catch (error) {
    const plainUrl = /does not support SSL/.test(errorMessage(error)) && urlWithoutTls(url);
    if (!plainUrl) throw error;
    return open({ ...settings, url: driverUrl(plainUrl) });
  }
}
