import { expect, onTestFinished, test, vi } from "vitest";
import { onStopSignal } from "../../src/cli/signals.js";

test("under npm, the INT that it passes on is not taken for a second Ctrl-C", () => {
  vi.useFakeTimers();
  vi.stubEnv("npm_lifecycle_event", "npx");
  onTestFinished(() => void vi.useRealTimers().unstubAllEnvs());
  const on = vi.spyOn(process, "on").mockReturnThis();
  const stop = vi.fn();
  onStopSignal(stop);
  const [, interrupt] = on.mock.calls.find(([signal]) => signal === "SIGINT");

  interrupt("SIGINT");
  vi.advanceTimersByTime(20);
  interrupt("SIGINT");
  expect(stop.mock.calls).toEqual([["SIGINT", false]]);
  vi.advanceTimersByTime(500);
  interrupt("SIGINT");
  expect(stop).toHaveBeenLastCalledWith("SIGINT", true);
});
