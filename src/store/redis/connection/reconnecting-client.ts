import {
  detached,
  formatDuration,
  ignore,
  JobwardenError,
  now,
  startTimer,
  type Undo,
} from "../../../base/index.js";
import { isProtocolError, toStoreError } from "../errors.js";
import type { Client, ClientFactory } from "./client-factory.js";

/** One connection, and the calls that wait on it. */
interface Connection {
  client: Client;
  isReady: boolean;
  ready: Promise<void>;
  /** The function that rejects each call, and the call's deadline. The oldest call is first. */
  waiting: Map<(error: JobwardenError) => void, number>;
  stopTimer?: Undo | undefined;
}

/**
 * Connects when a call needs it, and drops the connection when it fails or a call times out. The
 * next call then connects again. No call is ever resent.
 */
export class ReconnectingClient {
  readonly #clientFactory: ClientFactory;
  readonly #timeout: number;
  readonly #prepare: (client: Client) => Promise<void>;
  readonly #onLoss: () => void;
  #current: Connection | undefined;
  #isClosed = false;

  /** `prepare` runs first on each connection. */
  constructor(
    clientFactory: ClientFactory,
    timeout: number,
    prepare: (client: Client) => Promise<void>,
    onLoss: () => void = ignore,
  ) {
    this.#clientFactory = clientFactory;
    this.#timeout = timeout;
    this.#prepare = prepare;
    this.#onLoss = onLoss;
  }

  /** Runs `send` once, on a connection that is ready. */
  use<Reply>(send: (client: Client) => Promise<Reply>): Promise<Reply> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw closedError();
      this.#current ??= detached(() => this.#connect());
      const connection = this.#current;
      connection.waiting.set(reject, now() + this.#timeout);
      if (!connection.stopTimer) this.#watchDeadline(connection);
      // A call whose `send` throws must leave `waiting` too, or it would time the connection out.
      const sendNow = async () => send(connection.client);
      const sent = connection.isReady ? sendNow() : connection.ready.then(sendNow);
      sent.then(
        (reply) => {
          connection.waiting.delete(reject);
          resolve(reply);
        },
        (error) => {
          const failure = toStoreError(this.#clientFactory.label, error);
          connection.waiting.delete(reject);
          reject(failure);
          if (failure.code === "UNAVAILABLE") this.#drop(connection, failure);
          // The other calls are not at fault, so they fail with an error that is worth a retry.
          else if (isProtocolError(error)) this.#drop(connection, connectionLostError());
        },
      );
    });
  }

  /** Rejects the calls in progress, and all later ones. */
  close(): void {
    this.#isClosed = true;
    if (this.#current) this.#drop(this.#current, closedError());
  }

  /** One timer serves all calls. It is set for the deadline of the oldest. */
  #watchDeadline(connection: Connection): void {
    const [deadline] = connection.waiting.values();
    connection.stopTimer = undefined;
    if (deadline === undefined) return;
    const checkDeadline = () => {
      const [oldest] = connection.waiting.values();
      if (oldest !== deadline) return this.#watchDeadline(connection);
      this.#drop(connection, new Error(`no reply in ${formatDuration(this.#timeout)}`));
    };
    // If this process was the one that stalled, the reply is read before the immediate runs.
    connection.stopTimer = startTimer(Math.max(0, deadline - now()), () =>
      setImmediate(checkDeadline),
    );
  }

  #connect(): Connection {
    const connection: Connection = {
      client: this.#clientFactory.create(),
      waiting: new Map(),
      isReady: false,
      ready: Promise.resolve(),
    };
    connection.ready = this.#handshake(connection);
    connection.ready.catch((error) => this.#drop(connection, error));
    return connection;
  }

  async #handshake(connection: Connection): Promise<void> {
    const { client } = connection;
    const onFailure = (error: unknown) => {
      if (connection.client === client) this.#drop(connection, error);
    };
    // The event carries the reason, whereas `connect` only reports that the connection closed. It
    // is also the only sign of a database number that the server does not have.
    client.on("error", onFailure);
    client.on("end", () => onFailure(connectionLostError()));
    await client.connect();
    const isAccepted = await this.#clientFactory.accept(client);
    if (this.#current !== connection) throw connectionLostError();
    if (!isAccepted) {
      connection.client = this.#clientFactory.create();
      client.disconnect();
      return this.#handshake(connection);
    }
    await this.#prepare(client);
    connection.isReady = true;
  }

  #drop(connection: Connection, reason: unknown): void {
    if (this.#current !== connection) return;
    this.#current = undefined;
    const failure = toStoreError(this.#clientFactory.label, reason);
    for (const fail of connection.waiting.keys()) fail(failure);
    connection.waiting.clear();
    connection.stopTimer?.();
    connection.client.disconnect();
    if (!this.#isClosed) this.#onLoss();
  }
}

function connectionLostError(): Error {
  return new Error("the connection was closed");
}

function closedError(): JobwardenError {
  return new JobwardenError("STORE", "The Redis store is closed");
}
