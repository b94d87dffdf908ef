import type { ACTIONS } from "../api/actions.js";
import type { describeProcess } from "../api/process-tree.js";
import type { QUERIES } from "../api/queries.js";
import { observable, storedObservable } from "./observable.js";

/** The type of a value after it has been sent as JSON. */
type Serialized<T> = T extends Date
  ? string
  : T extends object
    ? { [Key in keyof T]: Serialized<T[Key]> }
    : T;

type Handlers = typeof QUERIES & {
  process: typeof describeProcess;
  about: () => { readOnly: boolean; hasQueue: boolean; returnTo?: string };
};

/** The response body of each `GET` route. */
export type Responses = {
  [Name in keyof Handlers]: Serialized<Awaited<ReturnType<Handlers[Name]>>>;
};

/** The name of a `POST`. */
export type ActionName = keyof typeof ACTIONS;

/** The query parameters of a page or a request. */
export type Query = Record<string, string>;

/** The token to send, if the server requires one. */
export const token = storedObservable("sessionStorage", "token", "");

/** Whether the server has refused a request because its token was wrong or missing. */
export const needsToken = observable(false);

/** The address of one of the dashboard's own files. */
export const assetUrl = (name: string) => new URL(name, import.meta.url).href;

async function request(name: string, query: Query, init: RequestInit): Promise<Response> {
  const headers = new Headers(init.headers);
  if (token.get()) headers.set("authorization", `Bearer ${token.get()}`);
  const url = assetUrl(`../api/${name}?${new URLSearchParams(query)}`);
  const response = await fetch(url, { ...init, headers, redirect: "manual" }).catch(() => {
    throw new Error("The server cannot be reached");
  });
  if (response.ok) return response;
  if (response.type === "opaqueredirect") throw new Error("Reload the page to sign in again");
  if (response.headers.get("www-authenticate")?.includes('"jobwarden"')) needsToken.set(true);
  const failure = await response.json().catch(() => undefined);
  const message = String(failure?.error ?? `The server answered ${response.status}`);
  throw new Error(message, { cause: response.status });
}

/**
 * Sends a `GET` request. Rejects with an error whose `cause` is the HTTP status, if there was a
 * response.
 */
export async function read<Name extends keyof Responses>(
  name: Name,
  query: Query,
): Promise<Responses[Name]> {
  return (await request(name, query, { signal: AbortSignal.timeout(30_000) })).json();
}

/** Makes a change, and resolves to how many things it changed. */
export async function post(name: ActionName, body: object): Promise<number> {
  const headers = { "content-type": "application/json" };
  const response = await request(name, {}, { method: "POST", headers, body: JSON.stringify(body) });
  return (await response.json()).changed;
}

/**
 * Downloads one part of a job, such as its input, in full. A plain link could not send the token.
 */
export async function download(id: string, part: string): Promise<void> {
  const href = URL.createObjectURL(await (await request("download", { id, part }, {})).blob());
  Object.assign(document.createElement("a"), { href, download: `job-${id}-${part}.json` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
