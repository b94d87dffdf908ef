// The part of compress-folder.ts that runs in threads.
import { createHash } from "node:crypto";
import { gzipSync } from "node:zlib";

export function compress({ path, content }: { path: string; content: Uint8Array }) {
  const sha256 = createHash("sha256").update(content).digest("hex");
  const gzipped: Uint8Array = gzipSync(content, { level: 9 });
  return { path, bytes: content.length, sha256, gzipped };
}
