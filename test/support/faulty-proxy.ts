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

/** Starts a TCP proxy to a port on loopback. The test can make its connections fail. */
export async function faultyProxy(targetPort) {
  const connections = new Set();
  let isSilent = false;
  let replyToLose;
  let requestEnd;

  function disconnect(connection) {
    connections.delete(connection);
    connection.client.destroy();
    connection.upstream.destroy();
  }

  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ port: targetPort, host: "127.0.0.1", noDelay: true });
    const connection = { client, upstream, isSilent, isCut: false, matchedRule: undefined };
    connections.add(connection);
    client.on("data", (bytes) => {
      if (connection.isSilent || connection.isCut) return;
      if (replyToLose?.matches(bytes.toString("latin1"))) connection.matchedRule = replyToLose;
      const end = requestEnd?.exec(bytes.toString("latin1"));
      if (end) connection.isCut = true;
      upstream.write(end ? bytes.subarray(0, end.index + end[0].length) : bytes);
    });
    upstream.on("data", (bytes) => {
      if (connection.isSilent) return;
      const isLost =
        replyToLose &&
        connection.matchedRule === replyToLose &&
        replyToLose.matchesReply(bytes.toString("latin1"));
      if (!isLost) return void client.write(bytes);
      disconnect(connection);
      replyToLose.resolve();
      replyToLose = undefined;
    });
    for (const socket of [client, upstream]) socket.on("error", () => {});
    client.on("close", () => connection.isSilent || disconnect(connection));
    upstream.on("close", () => connection.isSilent || connection.isCut || client.end());
  }).listen(0, "127.0.0.1");
  await once(server, "listening");

  return {
    port: server.address().port,
    /** Closes every connection. New ones work. */
    killConnections() {
      for (const connection of connections) disconnect(connection);
    },
    /**
     * Stops forwarding anything, even the closing of a socket. Open connections stay silent forever,
     * and so do those opened before `heal`.
     */
    silence() {
      isSilent = true;
      for (const connection of connections) connection.isSilent = true;
    },
    heal() {
      isSilent = false;
    },
    /**
     * Drops one reply and closes its connection: the first reply that satisfies `matchesReply`,
     * after a request on the same connection that satisfies `matches`. Resolves when the reply has
     * been dropped.
     */
    loseReply(matches, matchesReply = () => true) {
      return new Promise((resolve) => {
        replyToLose = { matches, matchesReply, resolve };
      });
    },
    /**
     * Forwards nothing that a client sends after a match of `pattern`. That client still gets the
     * server's replies, but is not told when the server closes the connection.
     */
    cutRequestsAfter(pattern) {
      requestEnd = pattern;
    },
    close() {
      for (const connection of connections) disconnect(connection);
      return new Promise((resolve) => server.close(resolve));
    },
  };
}
