import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";

/** Has tsx load TypeScript from now on, if the file or URL `from` can find it. Returns whether it could. */
export async function registerTsx(from: string): Promise<boolean> {
  let require: NodeJS.Require;
  let api: string;
  try {
    require = createRequire(from);
    api = require.resolve("tsx/esm/api");
  } catch {
    return false;
  }
  // The CommonJS build of this API looks for its hooks in the wrong folder.
  (await import(pathToFileURL(api.replace(/\.cjs$/, ".mjs")).href)).register();
  require("tsx/cjs/api").register();
  return true;
}
