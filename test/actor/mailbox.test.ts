import { spawn, supervise } from "jobwarden";
import { expect, test } from "vitest";
import { coded, never, settle } from "../support/in-process.js";
import { gate } from "../support/index.js";

test("past maxMailbox, send and ask are refused until the actor has read a message", async () => {
  const begin = gate();
  const actor = spawn(
    async (self) => {
      await begin.opened;
      await self.receive();
      await never();
    },
    { maxMailbox: 2 },
  );
  actor.send(1);
  actor.send(2);
  expect(() => actor.send(3)).toThrow(/2 are waiting and maxMailbox is 2/);
  await expect(actor.ask((reply) => reply)).rejects.toEqual(coded("FULL"));
  expect(actor.mailboxSize).toBe(2);
  begin.open();
  await settle();
  expect(actor.mailboxSize).toBe(1);
  actor.send(3);
  actor.kill();
  expect(() => actor.send(4)).not.toThrow();
});

test("a down message gets into a full mailbox, and a child spec takes the option", async () => {
  const other = spawn(never);
  const run = (self) => {
    self.monitor(other);
    return never();
  };
  const app = await supervise([{ id: "watcher", run, maxMailbox: 1 }], { onError() {} });
  const watcher = app.child("watcher");
  watcher.send("first");
  other.kill();
  await settle();
  expect(watcher.mailboxSize).toBe(2);
  expect(() => watcher.send("more")).toThrow(coded("FULL"));
  app.kill();
});
