import { decode, detached, encodeThrown, exited, List, resolveReturned } from "../../base/index.js";
import type { CallFields, Setup, ToChild } from "../channel/protocol.js";
import { BridgeClient } from "./bridge-client.js";
import { loadModule } from "./load-module.js";
import type { ParentChannel } from "./parent-channel.js";
import { type LoadedRunner, RunningCall } from "./running-call.js";
import { Scope } from "./scope.js";

/**
 * The main loop inside a runner: loads the module, runs calls one at a time, and cleans up. Each
 * call's outcome is sent before the next call is claimed, so the next call cannot delay or lose it.
 */
class RunnerLoop {
  readonly #parent: ParentChannel;
  readonly #bridgeClient: BridgeClient;
  readonly #pending = new List<CallFields>();
  #runner: LoadedRunner | undefined;
  #current: RunningCall | undefined;
  #isLooping = false;
  #state: "serving" | "stopping" | "stopped" = "serving";

  constructor(parent: ParentChannel) {
    this.#parent = parent;
    this.#bridgeClient = new BridgeClient(parent);
  }

  handleMessage(message: ToChild): void {
    switch (message[0]) {
      case "setup":
        return void this.#load(message[1]).catch((error) => this.#fail(error));
      case "call":
        this.#pending.push(message[1]);
        return this.#runPending();
      case "calls":
        for (const fields of JSON.parse(message[1]) as CallFields[]) this.#pending.push(fields);
        return this.#runPending();
      case "abort":
        if (this.#current?.sequence === message[1]) this.#current.abort(decode(message[2]));
        return;
      case "bridgeResult":
        return this.#bridgeClient.settle(message[1], "resolve", message[2]);
      case "bridgeError":
        return this.#bridgeClient.settle(message[1], "reject", decode(message[2]));
      case "stop":
        if (this.#state === "serving") this.#state = "stopping";
        this.#current?.abort(exited("The parent process", "shutdown"));
        return this.#runPending();
    }
  }

  async #load({ url, init, data }: Setup): Promise<void> {
    const findExport = await loadModule(url);
    const scope = new Scope(data);
    const returned = init === undefined ? undefined : findExport(init)(scope);
    const app = await resolveReturned(returned, new AbortController().signal);
    const onCallEnded = () => {
      this.#current = undefined;
      this.#runPending();
    };
    this.#runner = {
      parent: this.#parent,
      bridgeClient: this.#bridgeClient,
      scope,
      app,
      findExport,
      onCallEnded,
    };
    this.#parent.send(["ready"]);
    this.#runPending();
  }

  /**
   * Uses a loop and not recursion, because a synchronous handler ends before the call that starts
   * it returns.
   */
  #runPending(): void {
    const runner = this.#runner;
    if (!runner || this.#isLooping) return;
    this.#isLooping = true;
    while (!this.#current && this.#pending.size > 0) {
      const fields = this.#pending.shift() as CallFields;
      if (!this.#parent.claim(fields[0])) continue;
      const call = new RunningCall(runner, fields);
      this.#current = call;
      this.#parent.reportStarted(call.sequence, () => detached(() => call.run()));
    }
    this.#isLooping = false;
    if (this.#current || this.#state !== "stopping") return;
    this.#state = "stopped";
    if (runner.scope.hasCleanup) this.#parent.send(["cleaning"]);
    runner.scope.cleanUp().then(
      () => this.#parent.exit(0),
      (error) => this.#fail(error),
    );
  }

  #fail(error: unknown): void {
    this.#parent.send(["crashed", encodeThrown(error)]);
    this.#parent.exit(1);
  }
}

/** Starts the runner loop in this thread or process. */
export function startRunner(parent: ParentChannel): void {
  const loop = new RunnerLoop(parent);
  process.on("uncaughtExceptionMonitor", (error) => {
    const isFatal = process.listenerCount("uncaughtException") === 0;
    if (isFatal) parent.send(["crashed", encodeThrown(error)]);
  });
  parent.listen((message) => loop.handleMessage(message));
}
