import type { VNode } from 'preact';

const STRING = /("[^"\\\n]*(?:\\.[^"\\\n]*)*":?)/;
/** Longer text is not coloured, since that takes an element for each string. */
const MAX_COLOURED = 20_000;

/** Text from a message. It can take the focus, so that the keyboard can scroll it. */
export function Code({
  label,
  text,
  look,
}: {
  label: string;
  text: string;
  look?: 'json' | 'columns';
}): VNode {
  const coloured = (part: string, index: number): VNode | string =>
    index % 2 === 0 ? part : <span class={part.endsWith(':') ? 'key' : 'string'}>{part}</span>;
  return (
    <pre class={look} tabIndex={0} role="group" aria-label={label}>
      {look === 'json' && text.length <= MAX_COLOURED ? text.split(STRING).map(coloured) : text}
    </pre>
  );
}
