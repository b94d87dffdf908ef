import type { Query } from "./api.js";
import { observable } from "./observable.js";

function current(): { page: string; query: Query } {
  const [page = "", ...search] = location.hash.replace(/^#\/?/, "").split("?");
  return { page, query: Object.fromEntries(new URLSearchParams(search.join("?"))) };
}

/**
 * The current page. It is kept in the URL's fragment, so that it works under any path and can be
 * shared.
 */
export const route = observable(current());

addEventListener("hashchange", () => route.set(current()));

/** The link to a page. Empty parameters are left out. */
export function linkTo(page: string, query: Record<string, string | undefined> = {}): string {
  const given = Object.entries(query).filter((entry): entry is [string, string] => !!entry[1]);
  return `#/${page}${given.length > 0 ? `?${new URLSearchParams(given)}` : ""}`;
}

/** Goes to a page. */
export function navigate(page: string, query?: Record<string, string | undefined>): void {
  location.hash = linkTo(page, query);
}
