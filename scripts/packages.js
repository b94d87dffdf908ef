import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";

/** The folder of an installed package. Not every package exports its package.json, so it is looked for. */
export function folderOf(name) {
  const folders = createRequire(import.meta.url).resolve.paths(name);
  return folders.map((folder) => join(folder, name)).find(existsSync);
}

/** A package's licence as a comment, for a bundle that contains its code. */
export function noticeOf(name) {
  const files = ["LICENSE", "license"].map((file) => join(folderOf(name), file));
  return `/*! ${name}\n${readFileSync(files.find(existsSync))}*/`;
}
