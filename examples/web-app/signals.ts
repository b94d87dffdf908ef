/** Resolves at the first Ctrl-C or SIGTERM. Later ones are ignored, so that the shutdown can finish. */
export const stopRequested = new Promise<void>((resolve) => {
  process.on("SIGINT", resolve).on("SIGTERM", resolve);
});
