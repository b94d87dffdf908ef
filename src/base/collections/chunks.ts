/** Splits a list into pieces of `size` items. The default suits one bounded call to a store. */
export function* inChunks<T>(items: readonly T[], size = 500): Generator<T[]> {
  for (let from = 0; from < items.length; from += size) yield items.slice(from, from + size);
}
