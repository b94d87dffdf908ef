import { join } from "node:path";
import { sqliteStore } from "jobwarden/sqlite";
import { expect, onTestFinished, test, vi } from "vitest";
import { newJob } from "../../../src/testing/conformance/probe.js";
import { range, tempFolder } from "../../support/index.js";
import { connect } from "./drivers.js";

/** A store, and another connection that holds the write lock of its file. */
async function openLocked() {
  const path = join(tempFolder(), "jobs.db");
  const other = connect(path);
  const store = await sqliteStore({ path });
  onTestFinished(store.close);
  other.exec("BEGIN IMMEDIATE");
  const add = async () => (await store.enqueue([{ jobs: [newJob()] }]))[0].ids[0];
  return { store, other, add };
}

const listErrorCodes = async (writes) =>
  (await Promise.allSettled(writes)).map(({ reason }) => reason?.code);

test("writes keep their order, even one that comes just after the lock is released", async () => {
  const { other, add } = await openLocked();
  const writes = range(20).map(add);
  other.exec("COMMIT");
  writes.push(add());
  expect(await Promise.all(writes)).toEqual(range(21).map((n) => n + 1));
});

test("once no write waits, the next is committed before its call returns", async () => {
  const { other, add } = await openLocked();
  const waiting = add();
  other.exec("COMMIT");
  await waiting;
  const next = add();
  expect(other.prepare("SELECT id FROM jobwarden_jobs").all()).toHaveLength(2);
  await next;
});

test("reads and an idle poll do not wait behind writes", async () => {
  const { store, other, add } = await openLocked();
  const waiting = add();
  expect(await store.advance()).toBe(false);
  expect(await store.count({})).toMatchObject({ waiting: 0 });
  other.exec("COMMIT");
  expect(await waiting).toBe(1);
});

test("a waiting write that fails does not affect those behind it", async () => {
  const { store, other, add } = await openLocked();
  const codes = listErrorCodes([add(), store.enqueue([{ jobs: [undefined] }]), add()]);
  other.exec("COMMIT");
  expect(await codes).toEqual([undefined, "STORE", undefined]);
});

test("closing the store rejects every waiting write", async () => {
  const { store, add } = await openLocked();
  const codes = listErrorCodes(range(5).map(add));
  await store.close();
  expect(await codes).toEqual(Array(5).fill("STORE"));
});

test("each waiting write times out five seconds after its own call", async () => {
  const { other, add } = await openLocked();
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const early = listErrorCodes(range(5).map(add));
  await vi.advanceTimersByTimeAsync(3000);
  const late = add();
  await vi.advanceTimersByTimeAsync(2100);
  expect(await early).toEqual(Array(5).fill("UNAVAILABLE"));
  other.exec("COMMIT");
  await vi.advanceTimersByTimeAsync(100);
  expect(await late).toBe(1);
});
