import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

/**
 * The absolute path of a file of this package. It is correct from src/, dist/ and dist/cjs/, and leads nowhere
 * once an application has bundled the package. It avoids `new URL(path, import.meta.url)`, which some bundlers
 * take for an import.
 */
export function packagePath(path: string): string {
  // A CommonJS bundle has no import.meta.url.
  const here = import.meta.url ? dirname(fileURLToPath(import.meta.url)) : "/";
  return join(/* turbopackIgnore: true */ here, "..", "..", path);
}
