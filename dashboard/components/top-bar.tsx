import type { VNode } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import type { Overview } from '../../lib/operations/dashboard/protocol.js';
import { linkTo } from '../data/address.js';
import { token } from '../data/api.js';
import { drafts } from '../data/drafts.js';
import { Badge } from './feedback.js';
import { Icon } from './icon.js';
import { SearchBox } from './search-box.js';

const THEME_KEY = 'warren.theme';
const LOGO = new URL('icon.svg', import.meta.url).href;

/** The page follows the system's theme until the operator picks the other one. */
function ThemeButton(): VNode {
  const [theme, setTheme] = useState(() => localStorage.getItem(THEME_KEY));
  useLayoutEffect(() => {
    document.documentElement.style.colorScheme = theme ?? '';
    if (theme === null) localStorage.removeItem(THEME_KEY);
    else localStorage.setItem(THEME_KEY, theme);
  }, [theme]);
  const flip = (): void => {
    const system = matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light';
    const next = (theme ?? system) === 'dark' ? 'light' : 'dark';
    setTheme(next === system ? null : next);
  };
  return (
    <button
      class="plain"
      aria-label="Switch between light and dark"
      title="Switch between light and dark"
      onClick={flip}
    >
      <Icon name="theme" />
    </button>
  );
}

function sectionsOf({ instance, connections }: Overview): string[] {
  return [
    'Overview',
    ...(instance ? ['Consumers'] : []),
    ...(connections.some(({ outbox }) => outbox) ? ['Outbox', 'Scheduled'] : []),
    ...(connections.some(({ sagas, outbox }) => (instance ? sagas.length > 0 : outbox)) ? ['Sagas'] : []),
  ];
}

function signOut(): void {
  token.forget();
  drafts.forgetAll();
  location.reload();
}

export function TopBar({
  overview,
  section,
}: {
  overview: Overview | undefined;
  section: string | undefined;
}): VNode {
  const current = section === undefined || section === 'queues' ? 'overview' : section;
  return (
    <header class="top-bar">
      <button class="skip" onClick={() => document.querySelector('main')?.focus()}>
        Skip to the content
      </button>
      <div class="top-bar-row">
        <a class="brand" href="#/">
          <img src={LOGO} alt="" width="26" height="26" />
          <strong>Warren</strong>
          <span class="muted">{overview?.title}</span>
        </a>
        {overview && (
          <nav aria-label="Sections">
            {sectionsOf(overview).map((label) => (
              <a
                key={label}
                href={linkTo(label === 'Overview' ? [] : [label.toLowerCase()])}
                aria-current={label.toLowerCase() === current ? 'page' : undefined}
              >
                {label}
              </a>
            ))}
          </nav>
        )}
        {overview && section !== 'find' && <SearchBox />}
        <div class="buttons end grow">
          {overview?.readOnly && <Badge>read-only</Badge>}
          {overview && token.get() !== null && (
            <button class="plain" onClick={signOut}>
              Sign out
            </button>
          )}
          <ThemeButton />
        </div>
      </div>
    </header>
  );
}
