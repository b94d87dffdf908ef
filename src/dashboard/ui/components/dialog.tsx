import type { ComponentChildren } from "preact";
import { useLayoutEffect, useRef } from "preact/hooks";
import { observable, useObservable } from "../observable.js";
import { type FormValues, readForm } from "./form.js";

/** The content of a dialog that asks the user to confirm a change. */
export interface Confirmation {
  title: string;
  /** The consequences, and any fields to fill in. */
  body: ComponentChildren;
  /** The label of the confirm button. */
  verb: string;
  isDestructive?: boolean;
}

const openDialog = observable<
  (Confirmation & { resolve(values: FormValues | undefined): void }) | undefined
>(undefined);

/** Shows a dialog. Resolves to the values of its fields, or to undefined if it is dismissed. */
export function showDialog(confirmation: Confirmation): Promise<FormValues | undefined> {
  return new Promise((resolve) => openDialog.set({ ...confirmation, resolve }));
}

/** Renders the dialog that `showDialog` has opened, if any. */
export function Dialog() {
  const confirmation = useObservable(openDialog);
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    if (confirmation) dialog.current?.showModal();
  }, [confirmation]);
  if (!confirmation) return null;
  const end = (values?: FormValues) => {
    dialog.current?.close();
    openDialog.set(undefined);
    confirmation.resolve(values);
  };
  return (
    <dialog ref={dialog} aria-labelledby="question" onCancel={() => end()}>
      <form
        onSubmit={(event) => {
          event.preventDefault();
          end(readForm(event.currentTarget));
        }}
      >
        <h2 id="question">{confirmation.title}</h2>
        {confirmation.body}
        <div class="buttons">
          <button type="button" onClick={() => end()}>
            Back
          </button>
          <button type="submit" class={confirmation.isDestructive ? "danger solid" : "solid"}>
            {confirmation.verb}
          </button>
        </div>
      </form>
    </dialog>
  );
}
