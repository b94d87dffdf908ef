import { options } from "preact";

/** Control characters but newline and tab, and the marks that reorder the text around them. */
const UNSEEN = /[^\P{Cc}\n\t]|\p{Bidi_Control}/gu;

const escaped = (character: string) =>
  `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;

function visible(children: unknown): unknown {
  if (typeof children === "string") return children.replace(UNSEEN, escaped);
  return Array.isArray(children) ? children.map(visible) : children;
}

/** Has all rendered text show such characters as escapes, so that no page can forget to. */
export function showControlCharacters(): void {
  const earlier = options.vnode;
  options.vnode = (vnode) => {
    const props: { children?: unknown } = vnode.props;
    if (props.children) props.children = visible(props.children);
    earlier?.(vnode);
  };
}
