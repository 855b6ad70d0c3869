import type { VNode } from 'preact';

interface Choice {
  readonly label: string;
  readonly href: string;
  readonly isCurrent: boolean;
}

/** Links to the variants of one view. A single one, which is shown already, is no choice. */
export function Choices({ label, choices }: { label: string; choices: readonly Choice[] }): VNode | null {
  if (choices.every(({ isCurrent }) => isCurrent)) return null;
  return (
    <nav class="choices" aria-label={label}>
      {choices.map(({ href, isCurrent, ...choice }) => (
        <a key={href} href={href} aria-current={isCurrent ? 'true' : undefined}>
          {choice.label}
        </a>
      ))}
    </nav>
  );
}

/** A name, with those of its qualifiers that tell it from the others. */
export function qualified<Item>(
  item: Item,
  all: readonly Item[],
  name: keyof Item,
  ...qualifiers: (keyof Item)[]
): string {
  const telling = qualifiers.filter((part) => all.some((other) => other[part] !== item[part]));
  return [name, ...telling].map((part) => String(item[part])).join(' · ');
}
