import { useLayoutEffect, useRef } from "preact/hooks";

/** A text field that follows the address, but a poll does not undo what is being typed. */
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
