import * as Effect from "effect/Effect";
import { spawn, whereis } from "jobwarden";
import { describe, expect, test, vi } from "vitest";
import { coded, fakeTime, listener, printed, settle, throwing } from "../support/in-process.js";
import { gate, range } from "../support/index.js";

const boom = new Error("boom");

describe("a mailbox", () => {
  test("delivers in order, including undefined and what was sent before the body began", async () => {
    const actor = listener();
    for (const message of [1, undefined, 3]) actor.send(message);
    await settle();
    actor.send(4);
    await expect.poll(() => actor.messages).toEqual([1, undefined, 3, 4]);
  });

  test("loses no message to a receive that timed out", async () => {
    const advance = fakeTime();
    const got = [];
    const actor = spawn(async (self) => {
      got.push(await self.receive({ timeout: "1s" }).catch((error) => error.code));
      got.push(await self.receive());
    });
    await advance(1000);
    actor.send("late");
    await actor.exited;
    expect(got).toEqual(["AWAIT_TIMEOUT", "late"]);
  });

  test("lets timers run while an actor messages itself", async () => {
    const actor = spawn(async (self) => {
      for await (const message of self) self.send(message);
    });
    actor.send("again");
    setTimeout(() => actor.kill());
    expect(await actor.exited).toBe("killed");
  });
});

describe("ask", () => {
  test("resolves with the first reply", async () => {
    const actor = spawn(async (self) => {
      const { reply } = await self.receive();
      reply(1);
      reply(2);
    });
    expect(await actor.ask((reply) => ({ reply }))).toBe(1);
  });

  test("rejects on a timeout, when the actor dies first, and when it is already dead", async () => {
    const actor = listener();
    const ask = (options) => actor.ask((reply) => reply, options);
    await expect(ask({ timeout: 1 })).rejects.toEqual(coded("AWAIT_TIMEOUT"));
    const pending = ask();
    actor.exit(boom);
    await expect(pending).rejects.toMatchObject({ code: "EXITED", cause: boom });
    await expect(ask()).rejects.toEqual(coded("EXITED"));
  });
});

describe("links", () => {
  test("spare the other actor after a normal exit or an unlink", async () => {
    const [returns, crashes] = [listener(), listener()];
    const actor = listener((self) => {
      self.link(returns);
      self.link(crashes);
      self.unlink(crashes);
    });
    await settle();
    returns.exit();
    crashes.exit(boom);
    expect(actor.isAlive).toBe(true);
  });

  test.each([boom, "shutdown"])("carry the exit %s both ways", async (reason) => {
    const first = listener();
    const middle = listener((self) => self.link(first));
    const last = listener((self) => self.link(middle));
    await settle();
    middle.exit(reason);
    expect(await Promise.all([first.exited, last.exited])).toEqual([reason, reason]);
  });

  test("carry a crash down a chain of 3,000", async () => {
    const chain = [];
    for (const index of range(3000)) {
      chain.push(spawn((self) => self.receive(index ? self.link(chain[index - 1]) : undefined)));
    }
    await settle();
    chain[0].kill();
    expect(chain.filter((actor) => actor.isAlive)).toEqual([]);
  });

  test("to a dead actor exit with noproc", async () => {
    const dead = spawn(() => {});
    await dead.exited;
    expect(await listener((self) => self.link(dead)).exited).toBe("noproc");
  });

  test("become messages for an actor that traps exits, which kill still ends", async () => {
    const other = listener();
    const actor = listener((self) => self.link(other), { trapExit: true });
    await settle();
    other.kill();
    actor.exit("please");
    await settle();
    expect(actor.messages).toEqual([
      { type: "exit", from: other, reason: "killed" },
      { type: "exit", from: undefined, reason: "please" },
    ]);
    actor.kill();
    expect(await actor.exited).toBe("killed");
  });
});

describe("a monitor", () => {
  test("fires once with the reason, at once with noproc for the dead, and not after its undo", async () => {
    const [living, dead] = [listener(), listener()];
    dead.kill();
    const actor = listener((self) => {
      self.monitor(living);
      self.monitor(living)();
      self.monitor(dead);
    });
    await settle();
    living.exit(boom);
    await settle();
    expect(actor.messages).toEqual([
      { type: "down", from: dead, reason: "noproc" },
      { type: "down", from: living, reason: boom },
    ]);
  });
});

describe("a name", () => {
  test("has one owner, and is free before its exit signals go out", async () => {
    const named = listener(undefined, { name: "only" });
    expect(whereis("only")).toBe(named);
    expect(() => spawn(() => {}, { name: "only" })).toThrow(coded("CONFLICT"));
    const owners = [];
    listener((self) => {
      self.link(named);
      self.signal.addEventListener("abort", () => owners.push(whereis("only")));
    });
    await settle();
    named.kill();
    expect(owners).toEqual([undefined]);
  });
});

describe("a body", () => {
  test("that crashes is printed only if nobody hears of it", async () => {
    const stderr = printed();
    expect(await spawn(throwing(boom)).exited).toBe(boom);
    expect(stderr).not.toHaveBeenCalled();
    spawn(throwing(boom));
    await settle();
    expect(stderr).toHaveBeenCalledExactlyOnceWith(expect.stringContaining("crashed"), boom);
  });

  test("unwinds quietly through its finally blocks when the actor exits", async () => {
    const stderr = printed();
    const cleanUp = vi.fn();
    const actor = spawn((self) => self.receive().finally(() => cleanUp(self.signal.aborted)));
    await settle();
    actor.kill();
    await settle();
    expect(cleanUp).toHaveBeenCalledExactlyOnceWith(true);
    expect(stderr).not.toHaveBeenCalled();
  });

  test("never runs if the actor is killed first", async () => {
    const body = vi.fn();
    spawn(body).kill();
    await settle();
    expect(body).not.toHaveBeenCalled();
  });

  test("may be an Effect, whose finalizers run before the exit is signalled", async () => {
    const [started, finalizing] = [gate(), gate()];
    const actor = spawn(() =>
      Effect.gen(function* () {
        yield* Effect.addFinalizer(() => Effect.promise(() => finalizing.opened));
        started.open();
        yield* Effect.never;
      }),
    );
    await started.opened;
    actor.exit("shutdown");
    await settle();
    expect(actor.isAlive).toBe(true);
    finalizing.open();
    expect(await actor.exited).toBe("shutdown");
  });

  test("that is a failing Effect exits with its error", async () => {
    expect(await spawn(() => Effect.fail(boom)).exited).toBe(boom);
  });
});
