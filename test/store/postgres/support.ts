import { postgresStore } from "jobwarden/postgres";
import pg from "pg";
import { onTestFinished } from "vitest";
import { newHeartbeat, Probe } from "../../../src/testing/conformance/probe.js";
import { isPostgresInstalled, startPostgres } from "../../support/servers/postgres.js";
import shared from "../../support/stores/postgres.js";

export const isSkipped = !shared;
export const cannotStartServers = isSkipped || !isPostgresInstalled;

/** The URL of a new schema, on the shared server unless another's URL is given. */
export const newUrl = (base) => shared.url(base);
export const schemaOf = (url) => new URL(url).searchParams.get("schema");

/** A proxy reaches only loopback, and a server elsewhere may have TLS and roles of its own. */
export const isRemote = cannotStartServers || new URL(newUrl()).hostname !== "127.0.0.1";

export function atPort(url, port) {
  return Object.assign(new URL(url), { port }).href;
}

/** A server that is stopped after the test. */
export async function ownServer(settings) {
  const server = await startPostgres(settings);
  onTestFinished(server.stop);
  return server;
}

/** A store that is closed after the test. */
export async function openStore(options) {
  const store = await postgresStore(options);
  onTestFinished(store.close);
  return store;
}

/** A probe of a store on the server's own clock, with the worker `w` registered. */
export async function openProbe(options) {
  const store = await openStore(options);
  await store.heartbeat(newHeartbeat("w", { missingAfter: 1e6 }));
  return new Probe(store, {});
}

/** A user's own connection. */
export async function connect(url) {
  const client = new pg.Client(url).on("error", () => {});
  await client.connect();
  onTestFinished(() => client.end());
  return client;
}

/** How many connections are waiting for a lock that this client holds. */
export async function waitersOn(client) {
  const sql = `SELECT count(*)::int FROM pg_locks
    WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))`;
  return (await client.query(sql)).rows[0].count;
}

export const finishes = (jobs) =>
  jobs.map(({ id, claim }) => ({ id, claim, type: "finished", result: null }));

/** The URL of a new database on the shared server, which is dropped after the test. */
export async function newDatabase(clauses = "") {
  const url = new URL(newUrl());
  const name = schemaOf(url);
  url.searchParams.delete("schema");
  const admin = await connect(url.href);
  await admin.query(`CREATE DATABASE ${name} ${clauses}`);
  onTestFinished(() => admin.query(`DROP DATABASE ${name} WITH (FORCE)`));
  return Object.assign(url, { pathname: name }).href;
}

/** A user's own pool. */
export function newPool(url, options) {
  const pool = new pg.Pool({ connectionString: url, ...options });
  onTestFinished(() => pool.end());
  return pool;
}

/** The error with which opening fails. */
export const failureOf = (options) => postgresStore(options).catch((error) => error);
