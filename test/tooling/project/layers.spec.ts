import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';

/**
 * For each folder that has subfolders, their order. A subfolder imports only from itself and from the rows above its
 * own. The files that stand directly in the folder are `.`, and `index` is the package's main entry point.
 */
const ROWS: Record<string, string[][]> = {
  '': [
    ['primitives'],
    ['messages'],
    ['broker'],
    ['publishing'],
    ['consuming'],
    ['rpc', 'poison'],
    ['runtime'],
    ['nest'],
    ['index'],
    ['persistence'],
    ['testing', 'operations'],
    ['.'],
  ],

  primitives: [['logging'], ['.']],

  messages: [['wire'], ['.'], ['codecs'], ['contracts', 'middleware']],

  broker: [['.'], ['frames'], ['amqplib', 'connection'], ['topology']],

  publishing: [['building'], ['sending'], ['.']],

  consuming: [['channel'], ['handlers'], ['settlement'], ['pipeline'], ['stages'], ['subscriptions'], ['.']],

  rpc: [['wire'], ['client', 'server'], ['.']],

  persistence: [
    ['.'],
    ['store'],
    ['adapters'],
    ['postgres', 'mysql'],
    ['relay', 'inbox', 'limits'],
    ['outbox'],
    ['sagas', 'recurring'],
    ['browsing'],
    ['module'],
  ],

  'persistence/adapters': [['.'], ['postgres', 'mysql'], ['libraries']],

  testing: [['memory'], ['.']],

  operations: [['status'], ['search'], ['dashboard', 'telemetry'], ['cli']],
};

const lib = new URL('../../../lib/', import.meta.url);
const files = readdirSync(lib, { recursive: true, encoding: 'utf8' }).filter((file) => file.endsWith('.ts'));
const sources = new Map(files.map((file) => [file, readFileSync(new URL(file, lib), 'utf8')]));

/** Type imports and dynamic imports count too. */
const specifiersIn = (source: string) =>
  ts.preProcessFile(source, true, true).importedFiles.map(({ fileName }) => fileName);
const resolve = (file: string, specifier: string) =>
  posix.join(posix.dirname(file), specifier).replace(/\.js$/, '.ts');
const foldersOf = (file: string) =>
  file === 'index.ts' ? ['index'] : [...file.split('/').slice(0, -1), '.'];
const rowOf = (parent: string, folder: string) =>
  ROWS[parent]?.findIndex((row) => row.includes(folder)) ?? -1;

function objection(file: string, specifier: string): string | undefined {
  const from = foldersOf(file);
  if (/^amqplib(\/|$)/.test(specifier) && from[0] !== 'broker') return 'amqplib belongs in broker';
  if (specifier.startsWith('@nestjs/') && rowOf('', from[0]!) < rowOf('', 'nest'))
    return 'Nest belongs in nest and the entry points';
  if (/^nestjs-warren(\/|$)/.test(specifier)) return 'use a relative path';
  if (!specifier.startsWith('.')) return undefined;
  const to = foldersOf(resolve(file, specifier));
  const fork = from.findIndex((folder, depth) => folder !== to[depth]);
  if (fork < 0) return undefined;
  const parent = from.slice(0, fork).join('/');
  const [own, other] = [rowOf(parent, from[fork]!), rowOf(parent, to[fork]!)];
  return other >= 0 && other < own ? undefined : `in lib/${parent}, ${to[fork]} is not above ${from[fork]}`;
}

function violations(file: string, source: string): string[] {
  if (rowOf('', foldersOf(file)[0]!) < 0) return [`${file} is in no layer`];
  return specifiersIn(source).flatMap((specifier) => {
    const reason = objection(file, specifier);
    return reason ? [`${file} imports ${specifier}: ${reason}`] : [];
  });
}

function cyclesIn(modules: ReadonlyMap<string, string>): string[] {
  const cycles: string[] = [];
  const finished = new Set<string>();
  const visit = (file: string, path: string[]) => {
    if (path.includes(file)) return void cycles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    if (finished.has(file)) return;
    const relative = specifiersIn(modules.get(file) ?? '').filter((specifier) => specifier.startsWith('.'));
    for (const specifier of relative) visit(resolve(file, specifier), [...path, file]);
    finished.add(file);
  };
  for (const file of modules.keys()) visit(file, []);
  return cycles;
}

test('every folder and subfolder of lib imports only from the layers above it', () => {
  expect(files).toContain('index.ts');
  expect([...sources].flatMap(([file, source]) => violations(file, source))).toEqual([]);
});

test('lib has no import cycle, of types either', () => {
  expect(cyclesIn(sources)).toEqual([]);
});

test.each([
  ['messages/a.ts', `import type { B } from '../nest/b.js';`],
  ['rpc/client/a.ts', `export { b } from '../../poison/b.js';`],
  ['rpc/client/a.ts', `import { b } from '../server/b.js';`],
  ['consuming/channel/a.ts', `import type { B } from '../handlers/b.js';`],
  ['publishing/sending/a.ts', `import { b } from '../b.js';`],
  ['broker/a.ts', `import { b } from './unlisted/b.js';`],
  ['nest/a.ts', `import { b } from '../index.js';`],
  ['index.ts', `export { b } from './persistence/outbox/outbox.js';`],
  ['publishing/a.ts', `await import('amqplib');`],
  ['runtime/a.ts', `import { Logger } from '@nestjs/common';`],
  ['misc/a.ts', ''],
])('the layer check objects to %s with "%s"', (file, source) => {
  expect(violations(file, source)).toHaveLength(1);
});

test('the cycle check finds a cycle of types', () => {
  const modules = { 'a.ts': `import type { B } from './b.js';`, 'b.ts': `import { type A } from './a.js';` };

  expect(cyclesIn(new Map(Object.entries(modules)))).toEqual(['a.ts > b.ts > a.ts']);
});
