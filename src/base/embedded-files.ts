import { readdirSync, readFileSync } from "node:fs";
import { join, sep } from "node:path";
import { packagePath } from "./package-path.js";

/**
 * The text of each file under a folder of the project, by its path from there. Only modules named
 * `embedded.ts` may call this. The build replaces each of those with the texts themselves, so the package
 * reads no file of its own and can be bundled.
 */
export function readFilesToEmbed(folder: string, pattern: RegExp): Record<string, string> {
  const root = packagePath(folder);
  const paths = readdirSync(root, { encoding: "utf8", recursive: true });
  return Object.fromEntries(
    paths
      .filter((path) => pattern.test(path))
      .map((path) => [path.replaceAll(sep, "/"), readFileSync(join(root, path), "utf8")]),
  );
}
