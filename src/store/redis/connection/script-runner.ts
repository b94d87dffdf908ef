import { errorMessage, hasCode, ignore, JobwardenError } from "../../../base/index.js";
import { notMigratedError } from "../../open-errors.js";
import { toJson } from "../encoding.js";
import { tooLargeError } from "../errors.js";
import type { Settings } from "../options.js";
import { type Access, getScript, type Operation } from "../scripts.js";
import { exceedsArgumentLimit } from "./argument-limit.js";
import type { Client, ClientFactory } from "./client-factory.js";
import { ReconnectingClient } from "./reconnecting-client.js";

/** Options of one call. */
interface CallOptions {
  /** A text that the script gets as it is, without decoding it as JSON. */
  raw?: string;
  access?: Access | undefined;
}

/** What a script replies when it has done nothing because the store has to be migrated first. */
const NEEDS_MIGRATION = 0;

type Reply = [answer: string, texts: unknown] | typeof NEEDS_MIGRATION;

/** A script's arguments: see lua/prelude.lua. */
type Arguments = [operation: Operation, time: number | "", json: string, raw: string];

/** Runs the store's scripts on its server. */
export class ScriptRunner {
  readonly #settings: Settings;
  readonly #label: string;
  /** A key of the store that never exists. */
  readonly #missingKey: string;
  readonly #connection: ReconnectingClient;
  /** The digests of the scripts whose source has been sent on each connection. */
  readonly #sent = new WeakMap<Client, Set<string>>();
  #hasOpened = false;
  #needsMigration = false;

  constructor(settings: Settings, clientFactory: ClientFactory) {
    this.#settings = settings;
    this.#label = clientFactory.label;
    this.#missingKey = `{${settings.prefix}}:never-exists`;
    this.#connection = new ReconnectingClient(clientFactory, settings.timeout, (client) =>
      this.#open(client),
    );
  }

  /** Connects and migrates now, so that a server that is down or has no store is known at once. */
  async connect(): Promise<void> {
    await this.#connection.use(async () => ignore());
    if (this.#needsMigration) await this.#migrate();
  }

  /**
   * Runs an operation, and returns its answer and its separate texts. `args` may already be JSON.
   */
  async runWithTexts<Answer, Texts>(
    operation: Operation,
    args: object | string,
    { raw = "", access }: CallOptions = {},
  ): Promise<[Answer, Texts]> {
    const json = typeof args === "string" ? args : toJson(args);
    for (;;) {
      const sent: Arguments = [operation, this.#time(), json, raw];
      let reply: Reply;
      try {
        reply = await this.#connection.use((client) => this.#evaluate(client, sent, access));
      } catch (error) {
        if (hasCode(error, "UNAVAILABLE")) await this.#refuseIfTooLarge([json, raw]);
        throw error;
      }
      if (reply !== NEEDS_MIGRATION) return [JSON.parse(reply[0]), reply[1] as Texts];
      // The server has gone back to data from before the migration.
      await this.#migrate();
    }
  }

  /** Runs an operation, and returns only its answer. */
  async run<Answer>(operation: Operation, args: object = {}): Promise<Answer> {
    return (await this.runWithTexts<Answer, undefined>(operation, args))[0];
  }

  /** Runs an operation until it gives this answer. */
  async repeatUntil(answer: boolean, operation: Operation, args?: object): Promise<void> {
    while ((await this.run(operation, args)) !== answer);
  }

  close(): void {
    this.#connection.close();
  }

  /** Throws `TOO_LARGE` if one of these arguments is why a call lost its connection. */
  async #refuseIfTooLarge(texts: string[]): Promise<void> {
    const bytes = Math.max(...texts.map((text) => Buffer.byteLength(text)));
    if (await exceedsArgumentLimit(this.#connection, this.#missingKey, bytes)) {
      throw tooLargeError(this.#label, `${bytes} bytes are more than its proto-max-bulk-len`);
    }
  }

  /** Each step is a call of its own, so `timeout` limits a step and not the whole. */
  async #migrate(): Promise<void> {
    if (!this.#settings.migrate) throw notMigratedError(this.#label, false);
    return this.repeatUntil(true, "migrate");
  }

  #time(): number | "" {
    const { now } = this.#settings;
    return now ? Math.floor(now()) : "";
  }

  #evaluate(client: Client, args: Arguments, access?: Access): Promise<Reply> {
    const { source, sha } = getScript(args[0], access);
    const { prefix } = this.#settings;
    // While a cluster moves the store's slot, some keys are on each node, and a script would see only a
    // part of the store. Both nodes refuse a script with several keys of which one is missing, so the
    // second key is one that never exists.
    const rest = [2, `{${prefix}}:meta`, this.#missingKey, ...args] as const;
    // The first call sends the script's source. Trying the digest first, and resending after
    // NOSCRIPT, would let later calls overtake this one.
    const sent = this.#sent.get(client);
    const isKnown = sent?.has(sha);
    sent?.add(sha);
    const reply = isKnown ? client.evalsha(sha, ...rest) : client.eval(source, ...rest);
    return reply.catch((error) => {
      if (!errorMessage(error).startsWith("NOSCRIPT")) throw error;
      return client.eval(source, ...rest);
    }) as Promise<Reply>;
  }

  async #open(client: Client): Promise<void> {
    const { create, migrate, prefix } = this.#settings;
    this.#sent.set(client, new Set());
    const reply = await this.#evaluate(client, [
      "open",
      this.#time(),
      toJson({ create: create && migrate }),
      "",
    ]);
    const found: { eviction: string; needsMigration: boolean } | false =
      reply && JSON.parse(reply[0]);
    if (!found && create) throw notMigratedError(`The store "${prefix}" in ${this.#label}`, true);
    if (!found) {
      const remedy =
        "If the application's Redis client has a keyPrefix, add ?keyPrefix=... to the URL.";
      throw new JobwardenError(
        "NOT_FOUND",
        `${this.#label} has no queue with the prefix "${prefix}". ${remedy}`,
      );
    }
    this.#needsMigration = found.needsMigration;
    if (!this.#hasOpened && found.eviction !== "noeviction") {
      process.emitWarning(
        `${this.#label} has maxmemory-policy ${found.eviction}, so it may delete the queue's data when its memory is full. Set it to noeviction.`,
        { type: "JobwardenWarning", code: "JOBWARDEN_EVICTION" },
      );
    }
    this.#hasOpened = true;
  }
}
