import { expect, test } from "vitest";
import { runScript } from "../support/index.js";

/** Prints whether promises are being tracked, which gives each callback of one an async id. */
const PRELUDE = `
  import { AsyncLocalStorage, executionAsyncId } from "node:async_hooks";
  import { setTimeout as sleep } from "node:timers/promises";
  import { createPool, spawn } from "jobwarden";
  const pool = createPool({ onError() {} });
  const areTracked = () => Promise.resolve().then(() => executionAsyncId() !== 0);
  async function untilUntracked() {
    while (await areTracked()) await sleep(20);
  }
`;

async function output(source) {
  const { stdout, stderr } = await runScript(PRELUDE + source);
  return (stdout + stderr).trim().split("\n");
}

const usesPromiseHooks = Number.parseInt(process.versions.node, 10) < 24;

test.runIf(usesPromiseHooks)(
  "promise hooks are on only while a job or an actor is running",
  async () => {
    const source = `
    await pool.asyncPerform(async () => {
      await sleep(350);
      console.log("in a job", await areTracked());
    });
    await untilUntracked();
    const actor = spawn((self) => self.receive());
    await sleep(350);
    console.log("beside an actor", await areTracked());
    actor.send("end");
    await untilUntracked();
    await pool.asyncPerform(() => Promise.reject(new Error("failed"))).outcome();
    await untilUntracked();
    console.log("off");`;
    expect(await output(source)).toEqual(["in a job true", "beside an actor true", "off"]);
  },
);

test("after an idle time, a job still owns what it submits and sees the caller's context", async () => {
  const source = `
    await pool.asyncPerform(() => 1);
    await untilUntracked();
    const storage = new AsyncLocalStorage();
    let child;
    const parent = async () => {
      await sleep(1);
      console.log(storage.getStore());
      child = pool.asyncPerform(() => {}, { delay: "1h" });
      throw new Error("failed");
    };
    await storage.run("request", () => pool.asyncPerform(parent, { delay: 350 })).outcome();
    console.log(child.state);`;
  expect(await output(source)).toEqual(["request", "cancelled"]);
});
