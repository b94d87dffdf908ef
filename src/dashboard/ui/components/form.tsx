import { useLayoutEffect, useRef } from "preact/hooks";

/** The values of a form's fields, by name. */
export type FormValues = Record<string, string>;

/** Reads a form's current values, trimmed. */
export function readForm(form: HTMLFormElement): FormValues {
  return Object.fromEntries(
    [...new FormData(form)].map(([name, value]) => [name, String(value).trim()]),
  );
}

/**
 * A text field that is reset only when `value` changes, so that a render after a poll does not
 * erase what is being typed.
 */
export function Field({
  name,
  label,
  value = "",
  list,
}: {
  name: string;
  label: string;
  value: string | undefined;
  list?: string;
}) {
  const input = useRef<HTMLInputElement>(null);
  useLayoutEffect(() => {
    if (input.current) input.current.value = value;
  }, [value]);
  return (
    <input
      ref={input}
      name={name}
      aria-label={label}
      placeholder={label}
      list={list}
      autocomplete="off"
    />
  );
}
