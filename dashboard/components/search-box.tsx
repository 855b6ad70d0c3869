import type { VNode } from 'preact';
import { linkTo } from '../data/address.js';
import { forgetSearch } from '../data/use-search.js';
import { SEARCH_LIMIT } from './sections.js';

interface Props {
  readonly value?: string;
  /** The search's own view has the large box, and is told when the same text is asked for again. */
  readonly onRepeat?: () => void;
}

export function SearchBox({ value = '', onRepeat }: Props): VNode {
  const submit = (event: SubmitEvent): void => {
    event.preventDefault();
    const text = (event.currentTarget as HTMLFormElement).querySelector('input')!.value.trim();
    if (text !== '' && text === value) return onRepeat?.();
    forgetSearch();
    location.assign(linkTo(['find'], { text }));
  };
  return (
    <form
      class={onRepeat ? 'search-box large' : 'search-box'}
      role="search"
      aria-label="Everywhere"
      onSubmit={submit}
    >
      <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
        <path d="M10.500 4a6.500 6.500 0 1 0 0 13a6.500 6.500 0 0 0 0-13M15.500 15.500L20 20" />
      </svg>
      <input
        key={value}
        type="search"
        aria-label="Search everywhere"
        placeholder={onRepeat ? 'An order number, a message id or any text' : 'Find an order or id'}
        defaultValue={value}
        {...SEARCH_LIMIT}
        autocomplete="off"
        autocapitalize="off"
        spellcheck={false}
      />
      {onRepeat && <button class="primary">Search</button>}
    </form>
  );
}
