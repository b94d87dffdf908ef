import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { Redis } from "ioredis";
import { redisStore } from "jobwarden/redis";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { freePort } from "../../support/faulty-proxy.js";
import { tempFolder } from "../../support/index.js";
import { isSkipped, openStore, ownServer, probeAt, proxyTo } from "./support.js";

const failureOf = (options) => redisStore(options).then(expect.unreachable, (error) => error);
const inFull = (error) => inspect(error, { depth: 9, showHidden: true });

describe("the options of a Redis store", () => {
  const url = "redis://127.0.0.1:1";

  test.each([
    [{}, /either url or connection/],
    [{ url, prefx: "a" }, /Did you mean "prefix"/],
    [{ url: `${url}?prefx=a` }, /Did you mean "prefix"/],
    [{ url, prefix: "a}b" }, /prefix must be letters/],
    [{ url: `${url}?timeout=soon` }, /timeout must be a duration/],
    [{ url: `${url}?family=5` }, /family must be 0, 4 or 6/],
    [{ url: `${url}?password=hunter2&db=first` }, /db must be a whole number/],
    [{ url: "http://:hunter2@127.0.0.1" }, /url must be like redis:/],
    [{ url: "redis://:hunter2@127.0.0.1/first" }, /url must be like redis:/],
    [{ url: "redis://:hunter2%@127.0.0.1" }, /percent-encoded/],
    [{ url: "redis://localhost:1?hunter2@127.0.0.1" }, /percent-encoded/],
    [{ connection: { password: "hunter2" } }, /a Redis or a Cluster/],
    ["redis://:hunter2@127.0.0.1", /such as \{ url \}/],
  ])("%j is refused, without showing a password", async (options, message) => {
    const error = await failureOf(options);
    expect(error).toMatchObject({ code: "INVALID", message: expect.stringMatching(message) });
    expect(inFull(error)).not.toContain("hunter2");
  });
});

describe.skipIf(isSkipped)("opening a Redis store", () => {
  test("fails, naming the server, if it is down", async () => {
    const port = await freePort();
    const error = await failureOf({ url: `redis://:hunter2@127.0.0.1:${port}`, timeout: "1h" });
    expect(error.code).toBe("UNAVAILABLE");
    expect(error.message).toMatch(
      `Redis at 127.0.0.1:${port} is unavailable: connect ECONNREFUSED`,
    );
    expect(inFull(error)).not.toContain("hunter2");
  });

  test("takes a percent-encoded password, and never shows a wrong one", async () => {
    const { port } = await ownServer({ requirepass: "p@ss/word" });
    const store = await openStore({ url: `redis://:p%40ss%2Fword@127.0.0.1:${port}` });
    expect(inFull([store, await store.stats()])).not.toMatch(/p(@|%40)ss/);
    const error = await failureOf({ url: `redis://:hunter2@127.0.0.1:${port}` });
    expect(error).toMatchObject({ code: "STORE", message: expect.stringContaining("WRONGPASS") });
    expect(inFull(error)).not.toContain("hunter2");
    expect(await failureOf({ url: `redis://127.0.0.1:${port}` })).toMatchObject({
      code: "STORE",
      message: expect.stringContaining("NOAUTH"),
    });
  });

  test("uses the URL's database, and refuses one that the server lacks", async () => {
    const server = await ownServer();
    await openStore({ url: `${server.url}/3` });
    expect((await failureOf({ url: `${server.url}/99` })).message).toMatch(/out of range/);
    expect([server.cli("-n", 3, "DBSIZE"), server.cli("DBSIZE")]).toEqual(["1", "0"]);
  });

  test("takes the options of ioredis from the URL", async () => {
    const server = await ownServer({ requirepass: "pw" });
    const ignored = "maxRetriesPerRequest=null&enableReadyCheck=false&lazyConnect=false";
    await openStore({
      url: `${server.url}?family=0&db=2&password=pw&connectionName=mail&${ignored}`,
    });
    await openStore({ url: `${server.url}/3?db=2&password=pw&connectTimeout=5000&noDelay=true` });
    const clients = server.cli("--no-auth-warning", "-a", "pw", "CLIENT", "LIST");
    expect(clients).toMatch(/name=mail .* db=2 /);
    expect(clients).toMatch(/name= .* db=3 /);
  });

  test("finds by its URL the store of a client with a keyPrefix, or says how to", async () => {
    const { url } = await ownServer();
    const connection = new Redis(url, { keyPrefix: "app:", lazyConnect: true });
    await (await probeAt(undefined, { connection })).add();
    expect((await failureOf({ url, create: false })).message).toContain("?keyPrefix=");
    const store = await openStore({ url: `${url}?keyPrefix=app:`, create: false });
    expect(await store.stats()).toMatchObject({ enqueued: 1 });
  });

  test("creates nothing with create: false, and keeps prefixes apart", async () => {
    const server = await ownServer();
    expect((await failureOf({ url: server.url, create: false })).code).toBe("NOT_FOUND");
    expect(server.cli("DBSIZE")).toBe("0");
    const [one, other] = await Promise.all([
      probeAt(`${server.url}?prefix=a`),
      probeAt(server.url),
    ]);
    await Promise.all([one.add(), other.addMany(2)]);
    await other.store.reset("all");
    const again = await openStore({ url: server.url, prefix: "a", create: false });
    expect((await again.count({})).waiting).toBe(1);
  });

  test("is refused a newer schema, as is a store that is already open", async () => {
    const server = await ownServer();
    const probe = await probeAt(server.url);
    server.cli("HSET", "{jobwarden}:meta", "version", 3);
    const refusal = { code: "STORE", message: expect.stringMatching(/version 3.*Upgrade/) };
    expect(await failureOf({ url: server.url })).toMatchObject(refusal);
    await expect(probe.add()).rejects.toMatchObject(refusal);
  });

  test("connects as the user's client does, and leaves that open", async () => {
    const server = await ownServer();
    const connection = new Redis(server.url, { keyPrefix: "app[1]:", db: 2 });
    onTestFinished(() => connection.disconnect());
    const probe = await probeAt(undefined, { connection });
    const hints = [];
    probe.store.listen((hint) => hints.push(hint));
    await expect.poll(() => hints.splice(0)).toContain("ready");
    await probe.add();
    await expect.poll(() => hints).toEqual(["ready"]);
    await probe.store.reset("all");
    await probe.store.close();
    expect(await connection.keys("*")).toEqual(["app[1]:{jobwarden}:meta"]);
  });

  const hasOpenssl = spawnSync("openssl", ["version"]).status === 0;
  test.skipIf(!hasOpenssl)("checks the certificate of a rediss: server", async () => {
    const [key, cert] = ["key.pem", "cert.pem"].map((name) => join(tempFolder(), name));
    const flags = "-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test";
    const files = ["-keyout", key, "-out", cert, "-addext", "subjectAltName=IP:127.0.0.1"];
    execFileSync("openssl", ["req", ...flags.split(" "), ...files], { stdio: "ignore" });
    const port = await freePort();
    await ownServer({
      "tls-port": port,
      "tls-auth-clients": "no",
      "tls-key-file": key,
      "tls-cert-file": cert,
    });
    const url = `rediss://127.0.0.1:${port}`;
    expect((await failureOf({ url })).message).toMatch(/self.signed/);
    const connection = new Redis(url, { lazyConnect: true, tls: { ca: readFileSync(cert) } });
    expect(await (await openStore({ connection })).stats()).toMatchObject({ enqueued: 0 });
  });
});

describe.skipIf(isSkipped)("a Redis store's connection", () => {
  test("is given up when it is silent, and the next call makes another", async () => {
    const { proxy, url } = await proxyTo(await ownServer());
    const store = await openStore({ url: `${url}?timeout=1000` });
    proxy.silence();
    proxy.heal();
    await expect(store.stats()).rejects.toMatchObject({
      code: "UNAVAILABLE",
      message: expect.stringContaining("no reply in 1s"),
    });
    expect(await store.stats()).toMatchObject({ enqueued: 0 });
  });

  test.each(["throws", "rejects with"])("is kept when a call %s a TypeError", async (how) => {
    const server = await ownServer();
    const store = await openStore({ url: server.url });
    await store.stats();
    const cause = new TypeError("x is not a function");
    vi.spyOn(Redis.prototype, "evalsha").mockImplementationOnce(() => {
      if (how === "throws") throw cause;
      return Promise.reject(cause);
    });
    const [failed, next] = await Promise.allSettled([store.stats(), store.stats()]);
    expect(failed.reason).toMatchObject({ code: "STORE", cause });
    expect(next.status).toBe("fulfilled");
  });

  test("does not send again a call whose reply was lost", async () => {
    const { proxy, url } = await proxyTo(await ownServer());
    const probe = await probeAt(url);
    proxy.loseReply((text) => text.includes("marked"));
    await expect(probe.add({ input: '"marked"' })).rejects.toMatchObject({ code: "UNAVAILABLE" });
    expect(await probe.store.stats()).toMatchObject({ enqueued: 1 });
  });

  test("is closed at once while the server is silent, failing the calls that wait", async () => {
    const { proxy, url } = await proxyTo(await ownServer());
    const store = await openStore({ url, timeout: "1h" });
    proxy.silence();
    const waiting = expect(store.stats()).rejects.toMatchObject({ code: "STORE" });
    await store.close();
    await waiting;
  });

  test.each(["killConnections", "silence"])("passes on hints again after %s", async (fault) => {
    const server = await ownServer();
    const { proxy, url } = await proxyTo(server);
    const other = await probeAt(server.url);
    const hints = [];
    const stop = (await openStore({ url, timeout: 1000 })).listen((hint) => hints.push(hint));
    await expect.poll(() => hints.splice(0)).toEqual(["ready", "ended", "inbox"]);
    proxy[fault]();
    proxy.heal();
    await expect.poll(() => hints.splice(0)).toEqual(["ready", "ended", "inbox"]);
    const id = await other.add();
    await expect.poll(() => hints.splice(0)).toEqual(["ready"]);
    await other.take(id);
    await other.store.cancel([id], null);
    await expect.poll(() => hints).toEqual(["ended", "inbox"]);
    stop();
  });
});
