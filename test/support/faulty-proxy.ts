import { once } from "node:events";
import { connect, createServer } from "node:net";

/** A port on loopback that nothing listens on. */
export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Passes TCP connections on to a port on loopback, and breaks them on request. */
export async function faultyProxy(targetPort) {
  const links = new Set();
  let isSilent = false;
  let trap;

  function cut(link) {
    links.delete(link);
    link.client.destroy();
    link.upstream.destroy();
  }

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port: targetPort, host: "127.0.0.1", noDelay: true });
    const link = { client, upstream, isSilent, sprung: undefined };
    links.add(link);
    client.on("data", (bytes) => {
      if (link.isSilent) return;
      if (trap?.matches(bytes.toString("latin1"))) link.sprung = trap;
      upstream.write(bytes);
    });
    upstream.on("data", (bytes) => {
      if (link.isSilent) return;
      const isLost = trap && link.sprung === trap && trap.matchesReply(bytes.toString("latin1"));
      if (!isLost) return void client.write(bytes);
      cut(link);
      trap.resolve();
      trap = undefined;
    });
    for (const socket of [client, upstream]) socket.on("error", () => {});
    client.on("close", () => link.isSilent || cut(link));
    upstream.on("close", () => link.isSilent || client.end());
  }).listen(0, "127.0.0.1");
  await once(server, "listening");

  return {
    port: server.address().port,
    /** Closes every connection. New ones work. */
    killConnections() {
      for (const link of links) cut(link);
    },
    /** Drops every byte and close of the open connections, for good, and of new ones until `heal`. */
    silence() {
      isSilent = true;
      for (const link of links) link.isSilent = true;
    },
    heal() {
      isSilent = false;
    },
    /**
     * Closes one connection in place of passing on a reply: the first whose text `matchesReply`, after
     * a request on that connection that `matches`. Resolves when it has.
     */
    loseReply(matches, matchesReply = () => true) {
      return new Promise((resolve) => {
        trap = { matches, matchesReply, resolve };
      });
    },
    close() {
      for (const link of links) cut(link);
      return new Promise((resolve) => server.close(resolve));
    },
  };
}
