import { createContext } from "preact";
import { useContext, useState } from "preact/hooks";
import { type ActionName, post } from "../api.js";
import { refresh } from "../polling.js";
import { type Confirmation, showDialog } from "./dialog.js";
import type { FormValues } from "./form.js";
import { showToast } from "./toast.js";

/** Whether the server accepts changes from this user. */
export const CanWrite = createContext(false);

interface Props {
  label: string;
  /** What the button acts on, for screen readers. */
  subject?: string;
  name: ActionName;
  body: object | ((values: FormValues) => object);
  /** A dialog to show first. Its button has the same label, unless `verb` is given. */
  confirmation?: (Omit<Confirmation, "verb"> & { verb?: string }) | undefined;
  /** Called when the change has succeeded. Returns the message to show. */
  onDone(changed: number): string;
}

/**
 * A button that makes a change and shows the outcome in a toast. Renders nothing if the dashboard
 * is read-only.
 */
export function Action({ label, subject, name, body, confirmation, onDone }: Props) {
  const [isBusy, setBusy] = useState(false);
  if (!useContext(CanWrite)) return null;
  const act = async () => {
    const values = confirmation
      ? await showDialog({ verb: label.replace("…", ""), ...confirmation })
      : {};
    if (!values) return;
    setBusy(true);
    await post(name, typeof body === "function" ? body(values) : body)
      .then(onDone)
      .then(showToast, showToast);
    setBusy(false);
    refresh();
  };
  return (
    <button
      type="button"
      class={confirmation?.isDestructive ? "danger" : undefined}
      aria-label={subject && `${label} ${subject}`}
      aria-busy={isBusy}
      onClick={() => isBusy || act()}
    >
      {label}
    </button>
  );
}
