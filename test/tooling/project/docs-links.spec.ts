import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect, test } from 'vitest';

const root = new URL('../../../', import.meta.url);

const prose = (markdown: string) => markdown.replace(/^( *)```[^]*?^\1```/gm, '');

/** As GitHub derives them: a heading that repeats gets `-1`, `-2` and so on. */
function anchorsOf(markdown: string): string[] {
  const slugs = [...prose(markdown).matchAll(/^#+ (.+)$/gm)].map(([, heading]) =>
    heading!
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}

function brokenLinks(pages: Record<string, string>): string[] {
  return Object.entries(pages).flatMap(([page, markdown]) =>
    [...prose(markdown).matchAll(/\]\((?![a-z]+:)([^)\s]+)\)/g)].flatMap(([, link]) => {
      const [path, anchor] = link!.split('#');
      const file = path ? posix.join(posix.dirname(page), path) : page;
      const isWhole = anchor
        ? anchorsOf(pages[file] ?? '').includes(anchor)
        : existsSync(new URL(file, root));
      return isWhole ? [] : [`${page}: ${link}`];
    }),
  );
}

const docs = readdirSync(new URL('docs', root), { recursive: true, encoding: 'utf8' })
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);
const read = (page: string) => readFileSync(new URL(page, root), 'utf8');

test('every relative link in the README, the changelog and the docs leads to a file, and to its heading', () => {
  const pages = Object.fromEntries(['README.md', 'CHANGELOG.md', ...docs].map((page) => [page, read(page)]));

  expect(brokenLinks(pages)).toEqual([]);
});

test("the manual's index links to every page", () => {
  const index = read('docs/README.md');
  const pages = docs.map((page) => page.slice('docs/'.length)).filter((page) => page !== 'README.md');

  expect(pages.filter((page) => !index.includes(`](${page}`))).toEqual([]);
});

test.each(['docs/architecture.md', 'docs/internals.md'])('every source file that %s names exists', (page) => {
  const named = [...prose(read(page)).matchAll(/`([\w./-]+\.ts)`/g)].map(([, file]) => file!);
  const isMissing = (file: string) =>
    !existsSync(new URL(file.startsWith('test/') ? file : `lib/${file}`, root));

  expect(named).not.toEqual([]);
  expect(named.filter(isMissing)).toEqual([]);
});

test('a missing file and a missing heading are reported with their page', () => {
  const pages = {
    'docs/a.md': '[1](b.md#the-x-option-1) [2](b.md#comment) [3](gone.md) [4](#none) [5](../LICENSE)',
    'docs/b.md': '# The `x` option\n\n```sh\n# comment\n```\n\n## The `x` option',
  };

  expect(brokenLinks(pages)).toEqual(['docs/a.md: b.md#comment', 'docs/a.md: gone.md', 'docs/a.md: #none']);
});
