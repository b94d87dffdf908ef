import { useEffect } from "preact/hooks";
import { observable, useObservable } from "../observable.js";

const notice = observable<{ text: string; isError: boolean } | undefined>(undefined);

/** Shows a message for 5 seconds, or an error until it is dismissed. */
export function showToast(outcome: string | Error): void {
  const isError = outcome instanceof Error;
  notice.set({ text: isError ? outcome.message : outcome, isError });
}

/** Renders the message that `showToast` was given. */
export function Toast() {
  const shown = useObservable(notice);
  useEffect(() => {
    if (!shown || shown.isError) return;
    const timer = setTimeout(() => notice.set(undefined), 5000);
    return () => clearTimeout(timer);
  }, [shown]);
  return (
    <div role="status" class="toasts">
      {shown && (
        <p class={shown.isError ? "toast failed" : "toast finished"}>
          <span>{shown.text}</span>
          <button
            type="button"
            class="quiet"
            aria-label="Dismiss"
            onClick={() => notice.set(undefined)}
          >
            ×
          </button>
        </p>
      )}
    </div>
  );
}
