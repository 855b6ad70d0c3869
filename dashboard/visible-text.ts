import { type ComponentChildren, options } from 'preact';
import { printable } from '../lib/primitives/logging/text.js';

/** These have no glyph, or reverse the text that follows. Line breaks, tabs and the marks of ordinary Arabic and Hebrew stay. */
const MISLEADING = /[^\P{Cc}\t\n\r]|[\u202a-\u202e\u2066-\u2069]/gu;

const visible = (children: ComponentChildren): ComponentChildren =>
  typeof children === 'string'
    ? children.replace(MISLEADING, printable)
    : Array.isArray(children)
      ? children.map(visible)
      : children;

/** Shows such characters as escapes in all the page's text, so that no id can pass for another. A field's value stays exact. */
export function escapeMisleadingText(): void {
  options.vnode = ({ type, props }) => {
    if (typeof type === 'string') props.children = visible(props.children);
  };
}
