import { type Hint, type Inserted, noJobs, type Store } from "../index.js";
import { Connections } from "./connections.js";
import { explain, type PostgresClient, type PostgresPool, rowsOf } from "./driver.js";
import { bounded, type ExchangeAnswer, packExchange } from "./exchange.js";
import { Announcer, Receiver } from "./hints.js";
import { install } from "./install.js";
import { type PostgresOptions, readSettings, type Settings, transactionClient } from "./options.js";
import { pack } from "./parcels.js";

export type { PostgresClient, PostgresOptions, PostgresPool };

/** Each operation is one call to the routine that `dispatch`, in routines/entry.sql, has for its name. */
function storeOn(connections: Connections, settings: Settings, listens: boolean): Store {
  const { schema, timeout, now } = settings;
  const announcer = new Announcer(connections, schema);
  const receiver = new Receiver(connections, schema);

  /** The answer comes as text, so that no type parser that the user has set can touch it. */
  async function send<Answer>(client: PostgresClient, sql: string, ...values: unknown[]) {
    const [row] = await rowsOf<{ answer: string }>(client, sql, ...values);
    return JSON.parse(row?.answer ?? "null") as Answer;
  }
  const testTime = () => (now ? Math.floor(now()) : null);

  async function call<Answer>(
    operation: string,
    args: unknown = null,
    hints = false,
  ): Promise<Answer> {
    const sql = `CALL "${schema}".run($1, $2, $3, $4, $5, NULL)`;
    const values = [operation, JSON.stringify(args), testTime(), timeout, hints ? schema : null];
    return connections.use((client) => send<Answer>(client, sql, ...values));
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
    receiver.close();
    return connections.close();
  };

  return {
    isLocal: false,
    async enqueue(insertions, token) {
      const { args, unpack } = pack(insertions);
      const hints = announcer.takeTurn("ready");
      const answers = await call<Inserted[]>("enqueue", { ...args, token }, hints);
      if (!hints) announcer.announce("ready");
      return unpack(answers);
    },
    async enqueueIn(transaction, insertion) {
      connections.assertOpen();
      const client = transactionClient(transaction, "enqueue: transaction");
      const { args, unpack } = pack([insertion]);
      // Only the server knows when that transaction commits, so this hint has to travel in it.
      const hint = announcer.takeTurn("ready") ? `, pg_notify('${schema}', 'ready')` : "";
      if (!hint) announcer.announce("ready");
      const sql = `SELECT "${schema}".dispatch('enqueueIn', $1, $2, false) AS answer${hint}`;
      try {
        return unpack(await send(client, sql, JSON.stringify(args), testTime()))[0] as Inserted;
      } catch (error) {
        throw explain(error, connections.label);
      }
    },
    async exchange(reports, request) {
      const { args, unpack } = packExchange(reports, request);
      const answer = await call<ExchangeAnswer>("exchange", args);
      const freesRoom = reports.length > 0 && request?.tasks.some((task) => task.concurrency);
      if (answer.stirred || freesRoom) announcer.announce("ready", reports.length);
      if (answer.stirred || reports.length > 0) announcer.announce("ended", reports.length);
      return unpack(answer);
    },
    async advance() {
      type Step = { more: boolean; stirred: boolean };
      return (await change<Step>("advance", null, ["ready", "ended", "inbox"], (s) => s.stirred))
        .more;
    },
    update: (updates) => call("update", updates),
    cancel: (ids, reason) => change("cancel", { ids, reason }, ["inbox", "ended", "ready"]),
    retry: (changes) => change("retry", changes, ["ready"]),
    remove: (ids) => change("remove", ids, ["ended", "ready"]),
    prune: (state, age, cursor) => call("prune", { state, age: bounded(age), cursor }),

    outcomes: (ids) => call("outcomes", ids),
    read: (ids) => call("read", ids),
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
        return receiver.listen(listener);
      },
    }),
    close,
    [Symbol.asyncDispose]: close,
  };
}

/** Opens a queue's store in PostgreSQL 14 or later, which workers on any number of machines may share. */
export async function postgresStore(options: PostgresOptions): Promise<Store> {
  const settings = readSettings(options);
  const connections = await Connections.open(settings);
  try {
    const { isPooled } = await install(connections, settings);
    // Listening keeps a connection for good, so it must not be the only one.
    return storeOn(connections, settings, (settings.listen ?? !isPooled) && connections.size > 1);
  } catch (error) {
    await connections.close();
    throw error;
  }
}
