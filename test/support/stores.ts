import { memoryStore } from "../../src/store/memory/index.js";

/**
 * The stores that several processes can share: one for each file in stores/, unless its server is not
 * installed. `open(options)` gives a new, empty store, and `url()` the address of one. Both are called
 * inside a test and may be async. STORE=name in the environment picks one.
 */
export const sharedStores = Object.values(
  import.meta.glob("./stores/*.ts", { eager: true, import: "default" }),
).filter((store) => store && isPicked(store));

export const stores = [{ name: "memory", open: memoryStore }, ...sharedStores].filter(isPicked);

function isPicked({ name }) {
  return name.toLowerCase().startsWith(process.env.STORE?.toLowerCase() ?? "");
}
