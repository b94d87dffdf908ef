import { ignore, JobwardenError, messageOf } from "../../base/index.js";
import type { Client, Dialer } from "./dialer.js";
import { Link } from "./link.js";
import type { Settings } from "./options.js";
import { type Access, type Operation, scriptFor } from "./scripts.js";
import { toJson } from "./wire.js";

/** What a call may have besides its arguments. */
interface Extras {
  /** A text that the script stores without reading it. */
  raw?: string;
  access?: Access | undefined;
}

function parse<Answer, Texts>(reply: unknown): [Answer, Texts] {
  const [answer, texts] = reply as [string, Texts];
  return [JSON.parse(answer), texts];
}

/** Runs the store's scripts on its server. */
export class Session {
  readonly #settings: Settings;
  readonly #label: string;
  readonly #link: Link;
  /** The scripts that each connection has been sent in full. */
  readonly #sent = new WeakMap<Client, Set<string>>();
  #hasOpened = false;

  constructor(settings: Settings, dialer: Dialer) {
    this.#settings = settings;
    this.#label = dialer.label;
    this.#link = new Link(dialer, settings.timeout, (client) => this.#open(client));
  }

  /** Connects now, so that a server that is down or has no store is known at once. */
  async connect(): Promise<void> {
    await this.#link.use(async () => ignore());
  }

  /** An operation's answer, and the texts that come beside it. `args` may already be JSON. */
  call<Answer, Texts>(
    operation: Operation,
    args: object | string,
    extras?: Extras,
  ): Promise<[Answer, Texts]> {
    const json = typeof args === "string" ? args : toJson(args);
    return this.#link.use((client) => this.#evaluate(client, operation, json, extras));
  }

  /** An operation's answer. */
  async ask<Answer>(operation: Operation, args: object = {}): Promise<Answer> {
    return (await this.call<Answer, undefined>(operation, args))[0];
  }

  /** Runs an operation until it gives this answer. */
  async repeatUntil(answer: boolean, operation: Operation, args?: object): Promise<void> {
    while ((await this.ask(operation, args)) !== answer);
  }

  close(): void {
    this.#link.close();
  }

  #evaluate<Answer, Texts>(
    client: Client,
    operation: Operation,
    json: string,
    { raw = "", access }: Extras = {},
  ): Promise<[Answer, Texts]> {
    const { source, sha } = scriptFor(operation, access);
    const { prefix, now } = this.#settings;
    const args = [`{${prefix}}:meta`, operation, now ? Math.floor(now()) : "", json, raw];
    // Sending a script in full the first time keeps calls in order, which a miss and a resend would not.
    const sent = this.#sent.get(client);
    const isKnown = sent?.has(sha);
    sent?.add(sha);
    const reply = isKnown ? client.evalsha(sha, 1, ...args) : client.eval(source, 1, ...args);
    return reply.then(parse<Answer, Texts>, (error) => {
      if (!messageOf(error).startsWith("NOSCRIPT")) throw error;
      return client.eval(source, 1, ...args).then(parse<Answer, Texts>);
    });
  }

  async #open(client: Client): Promise<void> {
    const { create, prefix } = this.#settings;
    this.#sent.set(client, new Set());
    const args = toJson({ create, isReopening: this.#hasOpened });
    const [found] = await this.#evaluate<{ eviction: string } | false, undefined>(
      client,
      "open",
      args,
    );
    if (!found) {
      throw new JobwardenError(
        "NOT_FOUND",
        `${this.#label} has no queue with the prefix "${prefix}"`,
      );
    }
    if (!this.#hasOpened && found.eviction !== "noeviction") {
      process.emitWarning(
        `${this.#label} has maxmemory-policy ${found.eviction}, so it may delete the queue's data when its memory is full. Set it to noeviction.`,
        { type: "JobwardenWarning", code: "JOBWARDEN_EVICTION" },
      );
    }
    this.#hasOpened = true;
  }
}
