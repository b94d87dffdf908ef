import { options } from "preact";

/**
 * Control characters other than newline and tab, and the marks that change the direction of text.
 */
const INVISIBLE = /[^\P{Cc}\n\t]|\p{Bidi_Control}/gu;

const toEscape = (character: string) =>
  `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;

function escapeChildren(children: unknown): unknown {
  if (typeof children === "string") return children.replace(INVISIBLE, toEscape);
  return Array.isArray(children) ? children.map(escapeChildren) : children;
}

/**
 * Makes Preact show these characters as escapes in all text, so that no page can forget to escape
 * them.
 */
export function showControlCharacters(): void {
  const previousHook = options.vnode;
  options.vnode = (vnode) => {
    const props: { children?: unknown } = vnode.props;
    if (props.children) props.children = escapeChildren(props.children);
    previousHook?.(vnode);
  };
}
