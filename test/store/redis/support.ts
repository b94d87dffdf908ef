import { redisStore } from "jobwarden/redis";
import { onTestFinished } from "vitest";
import { newHeartbeat, newJob, Probe } from "../../../src/testing/conformance/probe.js";
import { faultyProxy } from "../../support/faulty-proxy.js";
import { range } from "../../support/index.js";
import { isRedisInstalled, startRedis } from "../../support/servers/redis.js";
import shared from "../../support/stores/redis.js";

/** These tests start servers of their own, so a URL in the environment is not enough. */
export const isSkipped = !isRedisInstalled || !shared;

/** A server that ends with the test. */
export async function ownServer(settings) {
  const server = await startRedis(settings);
  onTestFinished(server.stop);
  return server;
}

/** A proxy to a server, and the URL that goes through it. */
export async function proxyTo(server) {
  const proxy = await faultyProxy(server.port);
  onTestFinished(proxy.close);
  return { proxy, url: `redis://127.0.0.1:${proxy.port}` };
}

/** A store that is closed after the test. */
export async function openStore(options) {
  const store = await redisStore(options);
  onTestFinished(() => store.close());
  return store;
}

/** A probe of a store on the real clock, with worker `w` registered. */
export async function probeAt(url, options) {
  const store = await openStore({ url, ...options });
  await store.heartbeat(newHeartbeat("w", { missingAfter: 1e9 }));
  return new Probe(store, { now: 0 });
}

/** Jobs whose inputs are their positions. */
export const numbered = (count, fields) =>
  range(count).map((index) => newJob({ input: String(index), ...fields }));

/** Every key on a server, without the store's prefix and generation. */
export const keysOn = (server) =>
  server
    .cli("KEYS", "*")
    .split("\n")
    .map((key) => key.replace(/^\{.*?\}:(\d+:)?/, ""))
    .sort();
