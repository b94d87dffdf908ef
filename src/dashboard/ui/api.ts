import type { ACTIONS } from "../actions.js";
import type { processNow, pulseOf } from "../pulse.js";
import type { READINGS } from "../readings.js";
import { cell, storedCell } from "./cell.js";

/** A value after its trip through JSON. */
type Sent<T> = T extends Date ? string : T extends object ? { [Key in keyof T]: Sent<T[Key]> } : T;

type Readers = typeof READINGS & {
  pulse: typeof pulseOf;
  process: typeof processNow;
  about: () => { readOnly: boolean; hasQueue: boolean };
};

/** What the server answers to each `GET`. */
export type Readings = { [Name in keyof Readers]: Sent<Awaited<ReturnType<Readers[Name]>>> };

/** The name of a `POST`. */
export type ActionName = keyof typeof ACTIONS;

/** The parameters of a page or a reading. */
export type Query = Record<string, string>;

/** What the server asks for, if it has a token. */
export const token = storedCell("sessionStorage", "token", "");

/** Whether the server has refused the token, or the lack of one. */
export const isLockedOut = cell(false);

/** The address of one of the dashboard's own files. */
export const assetUrl = (name: string) => new URL(name, import.meta.url).href;

async function call(name: string, query: Query, init: RequestInit): Promise<Response> {
  const headers = new Headers(init.headers);
  if (token.get()) headers.set("authorization", `Bearer ${token.get()}`);
  const url = assetUrl(`../api/${name}?${new URLSearchParams(query)}`);
  const response = await fetch(url, { ...init, headers, redirect: "manual" }).catch(() => {
    throw new Error("The server cannot be reached");
  });
  if (response.ok) return response;
  if (response.type === "opaqueredirect") throw new Error("Reload the page to sign in again");
  if (response.headers.get("www-authenticate")?.includes('"jobwarden"')) isLockedOut.set(true);
  const refusal = await response.json().catch(() => undefined);
  const message = String(refusal?.error ?? `The server answered ${response.status}`);
  throw new Error(message, { cause: response.status });
}

/** Asks the server. Rejects with an error whose `cause` is the status, if there was one. */
export async function read<Name extends keyof Readings>(
  name: Name,
  query: Query,
): Promise<Readings[Name]> {
  return (await call(name, query, { signal: AbortSignal.timeout(30_000) })).json();
}

/** Makes a change, and resolves to how many things it changed. */
export async function post(name: ActionName, body: object): Promise<number> {
  const headers = { "content-type": "application/json" };
  const response = await call(name, {}, { method: "POST", headers, body: JSON.stringify(body) });
  return (await response.json()).changed;
}

/** Saves the whole of one part of a job. A plain link could not carry the token. */
export async function download(id: string, part: string): Promise<void> {
  const href = URL.createObjectURL(await (await call("download", { id, part }, {})).blob());
  Object.assign(document.createElement("a"), { href, download: `job-${id}-${part}.json` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
