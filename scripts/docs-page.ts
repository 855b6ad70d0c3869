import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';

const pathOf = (file: string): string => fileURLToPath(new URL(`../${file}`, import.meta.url));

/** Every figure in the docs is labelled with these two. */
export const RELEASE: string = (
  JSON.parse(readFileSync(pathOf('package.json'), 'utf8')) as { version: string }
).version;
export const CORES: string = `${availableParallelism()} cores of ${cpus()[0]?.model.trim()}`;

/** Replaces what stands between `<!-- name -->` and `<!-- /name -->`. A page without those marks stays as it is. */
export function replaceBlock(page: string, name: string, change: (block: string) => string): string {
  const [opening, closing] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  const [start, end] = [page.indexOf(opening) + opening.length, page.indexOf(closing)];
  if (end < 0) return page;
  return `${page.slice(0, start)}\n\n${change(page.slice(start, end).trim())}\n\n${page.slice(end)}`;
}

/** Changes one marked block of a page, whose path is from the project's root, and formats the page. */
export async function writeBlock(
  file: string,
  name: string,
  change: (block: string) => string,
): Promise<void> {
  const filepath = pathOf(file);
  const page = readFileSync(filepath, 'utf8');
  if (!page.includes(`<!-- /${name} -->`)) throw new Error(`${file} has no block "${name}"`);
  const style = { ...(await resolveConfig(filepath)), filepath };
  writeFileSync(filepath, await format(replaceBlock(page, name, change), style));
}
