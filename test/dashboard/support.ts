import { request } from "node:http";
import { text } from "node:stream/consumers";
import { serveDashboard } from "jobwarden/dashboard";
import { onTestFinished } from "vitest";
import { untilAborted } from "../support/index.js";
import { openQueue } from "../support/queue.js";

const TASKS = {
  echo: (input) => input,
  fail(message) {
    throw new Error(message);
  },
  hang: (_, { signal }) => untilAborted(signal),
};

/** Options for a worker that polls for commands and sends heartbeats very often. */
export const EAGER = { commandInterval: 10, heartbeatInterval: 50 };

/** A queue in memory with the tasks `echo`, `fail` and `hang`, closed after the test. */
export function testQueue({ store = "memory:", tasks, ...options } = {}) {
  return openQueue(store, { ...TASKS, ...tasks }, options);
}

/** Calls the dashboard at `url`, which ends in a slash. Unlike `fetch`, it sends any header. */
export function clientOf(url) {
  const send = (method, path, headers, body) =>
    new Promise((resolve, reject) => {
      const onResponse = async (response) => {
        const content = await text(response);
        const isJson = content && response.headers["content-type"]?.includes("json");
        resolve({
          status: response.statusCode,
          headers: response.headers,
          body: isJson ? JSON.parse(content) : content,
        });
      };
      request(url + path, { method, headers, agent: false }, onResponse)
        .on("error", reject)
        .end(body);
    });
  return {
    url,
    send,
    get: (path, headers = {}) => send("GET", path, headers),
    read: async (path) => (await send("GET", `api/${path}`, {})).body,
    post: (path, body, headers = {}) =>
      send(
        "POST",
        `api/${path}`,
        { "content-type": "application/json", ...headers },
        JSON.stringify(body),
      ),
  };
}

/** Serves a dashboard on a free port until the test ends. */
export async function served(options) {
  const server = await serveDashboard({ port: 0, ...options });
  onTestFinished(() => server.close());
  return clientOf(server.url);
}

/** The state of each job, or undefined for one that is gone. */
export function statesOf(queue, jobs) {
  return Promise.all(jobs.map(async ({ id }) => (await (await queue.job(id))?.info())?.state));
}
