import { createHash } from "node:crypto";

/** Random choices that are the same for the same seed. */
export function createRandom(seed) {
  let [bytes, used, round] = [Buffer.alloc(0), 0, 0];
  function next() {
    if (used === bytes.length)
      [bytes, used] = [createHash("sha512").update(`${seed} ${round++}`).digest(), 0];
    used += 2;
    return bytes.readUInt16BE(used - 2) / 65_536;
  }
  const pick = (items) => items[Math.floor(next() * items.length)];
  return {
    pick,
    chance: (probability) => next() < probability,
    /** One of the names in `{ name: weight }`. Weights are whole numbers. */
    weighted: (weights) =>
      pick(Object.entries(weights).flatMap(([name, weight]) => Array(weight).fill(name))),
  };
}
