import type { ComponentChildren, VNode } from 'preact';
import { number } from '../format.js';

/** The browser refuses a longer text. With `maxLength`, it would cut a pasted one without a word. */
export const SEARCH_LIMIT = { pattern: '.{0,255}', title: 'At most 255 characters' } as const;

interface HeadingProps {
  readonly title: string;
  readonly trail?: readonly (readonly [label: string, href: string])[];
  readonly subtitle?: ComponentChildren;
  readonly children?: ComponentChildren;
}

export function PageHeading({ title, trail, subtitle, children }: HeadingProps): VNode {
  return (
    <div class="page-heading">
      <div class="grow">
        {trail && (
          <nav class="trail" aria-label="Breadcrumb">
            {trail.map(([label, href]) => (
              <span key={href}>
                <a href={href}>{label}</a>
              </span>
            ))}
          </nav>
        )}
        <h1>{title}</h1>
        {subtitle && <p class="muted">{subtitle}</p>}
      </div>
      {children}
    </div>
  );
}

export function Card({
  title,
  tools,
  children,
}: {
  title?: string;
  tools?: ComponentChildren;
  children: ComponentChildren;
}): VNode {
  return (
    <section class="card">
      {title && (
        <div class="card-heading">
          <h2 class="grow">{title}</h2>
          {tools}
        </div>
      )}
      {children}
    </section>
  );
}

interface PagerProps {
  readonly offset: number;
  readonly pageSize: number;
  readonly total: number;
  readonly onMove: (offset: number) => void;
}

export function Pager({ offset, pageSize, total, onMove }: PagerProps): VNode | null {
  if (total <= pageSize && offset === 0) return null;
  const end = Math.min(offset + pageSize, total);
  return (
    <div class="card-footer">
      <span class="grow muted">
        {number(offset + 1)}–{number(end)} of {number(total)}
      </span>
      <button disabled={offset === 0} onClick={() => onMove(Math.max(offset - pageSize, 0))}>
        Previous
      </button>
      <button disabled={end >= total} onClick={() => onMove(end)}>
        Next
      </button>
    </div>
  );
}

/** A form of one field, for a search that costs too much to run on each key. */
export function Search({
  label,
  value = '',
  onSearch,
}: {
  label: string;
  value?: string;
  onSearch: (text: string) => void;
}): VNode {
  const submit = (event: SubmitEvent): void => {
    event.preventDefault();
    onSearch((event.currentTarget as HTMLFormElement).querySelector('input')?.value.trim() ?? '');
  };
  return (
    <form class="buttons search" role="search" aria-label={label} onSubmit={submit}>
      <input
        key={value}
        type="search"
        aria-label={label}
        placeholder={label}
        defaultValue={value}
        {...SEARCH_LIMIT}
      />
      <button>Find</button>
    </form>
  );
}
