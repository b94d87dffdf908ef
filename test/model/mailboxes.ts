// Sends messages to actors, and checks `maxMailbox` and `mailboxSize`.

/** The model's record of an actor's mailbox. */
export class Mailbox {
  /** How many messages of `send` and `ask` were accepted, and have not reached the actor's body. */
  unread = 0;
  /** Whether the body is waiting for a message. The next one then skips the mailbox. */
  isReceiving = false;
  /** Whether the actor can get exit or down messages, which `unread` does not count. */
  mayHaveSignals;
  #ref;
  #recorder;
  #max;

  constructor(recorder, ref, { trapExit, maxMailbox = Number.POSITIVE_INFINITY }) {
    this.#recorder = recorder;
    this.#ref = ref;
    this.#max = maxMailbox;
    this.mayHaveSignals = trapExit;
  }

  get #isFull() {
    return this.#ref.mailboxSize >= this.#max;
  }

  /** Returns whether the message was accepted. */
  send(message) {
    const wasFull = this.#isFull;
    try {
      this.#ref.send(message);
    } catch (error) {
      if (error.code !== "FULL") throw error;
      this.#recordRefusal("send", wasFull);
      return false;
    }
    this.#recordAcceptance("send", wasFull);
    this.#checkSize();
    return true;
  }

  async ask(actions?) {
    const wasFull = this.#isFull;
    try {
      return await this.#ref.ask((reply) => {
        this.#recordAcceptance("ask", wasFull);
        return { type: "request", reply, actions };
      });
    } catch (error) {
      if (error.code === "FULL") this.#recordRefusal("ask", wasFull);
      throw error;
    }
  }

  /** Calls `exit`. An actor that traps exits must get the exit message even if its mailbox is full. */
  exit(reason, trapsExits) {
    const [wasFull, size] = [this.#isFull, this.#ref.mailboxSize];
    this.#ref.exit(reason);
    if (!trapsExits || !wasFull) return;
    this.#recorder.check(this.#ref.mailboxSize === size + 1, "a full mailbox lost an exit message");
    this.#recorder.markReached("a full mailbox took an exit message");
  }

  /** Records that a message has reached the actor's body. */
  recordRead({ type }) {
    this.isReceiving = false;
    if (type !== "exit" && type !== "down") this.unread--;
    this.#checkSize();
  }

  #recordAcceptance(method, wasFull) {
    this.unread++;
    this.#recorder.check(!wasFull, "maxMailbox was exceeded", method);
  }

  #recordRefusal(method, wasFull) {
    this.#recorder.check(wasFull, "a mailbox that had room refused a message", method);
    this.#recorder.markReached(`a full mailbox refused ${method}`);
    this.#checkSize();
  }

  #checkSize() {
    if (!this.#ref.isAlive) return;
    const size = this.#ref.mailboxSize;
    // One message may have left the mailbox, and be on its way to a body that is receiving.
    const min = this.unread - (this.isReceiving ? 1 : 0);
    const detail = `it is ${size}, with ${this.unread} unread`;
    this.#recorder.check(size >= min, "mailboxSize is too small", detail);
    if (this.mayHaveSignals) return;
    this.#recorder.check(size <= this.unread, "mailboxSize is too large", detail);
    if (size > 1) this.#recorder.markReached("mailboxSize counted several messages");
  }
}
