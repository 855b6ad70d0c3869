import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';

/** A folder of `lib` may import only from the rows above its own. */
const ROWS = [
  ['collections', 'logging'],
  ['async'],
  ['message'],
  ['options'],
  ['contracts', 'codecs', 'notices', 'transport'],
  ['connection'],
  ['topology'],
  ['publishing'],
  ['consuming'],
  ['rpc', 'poison'],
  ['runtime'],
  ['inspection'],
  ['nest'],
  ['index'],
  ['middleware', 'outbox', 'telemetry', 'protobuf'],
  ['sagas'],
  ['testing', 'dashboard'],
  ['cli'],
];

const layerOf = (file: string) => file.split('/')[0]!.replace(/\.[jt]s$/, '');
const rowOf = (layer: string) => ROWS.findIndex((row) => row.includes(layer));

function objection(file: string, specifier: string): string | undefined {
  const layer = layerOf(file);
  if (/^amqplib(\/|$)/.test(specifier) && layer !== 'transport') return 'amqplib belongs in transport';
  if (specifier.startsWith('@nestjs/') && rowOf(layer) < rowOf('nest')) return 'Nest is for nest and below';
  if (/^nestjs-warren(\/|$)/.test(specifier)) return 'use a relative path';
  if (!specifier.startsWith('.')) return undefined;
  const target = layerOf(posix.join(posix.dirname(file), specifier));
  const above = rowOf(target) >= 0 && rowOf(target) < rowOf(layer);
  return target === layer || above ? undefined : `${target} is not above ${layer}`;
}

function violations(file: string, source: string): string[] {
  if (file === 'index.ts') return [];
  if (rowOf(layerOf(file)) < 0) return [`${file} is in no layer`];
  return ts.preProcessFile(source, true, true).importedFiles.flatMap(({ fileName }) => {
    const reason = objection(file, fileName);
    return reason ? [`${file} imports ${fileName}: ${reason}`] : [];
  });
}

test('every folder of lib imports only from the layers above it', () => {
  const lib = new URL('../../../lib/', import.meta.url);
  const files = readdirSync(lib, { recursive: true, encoding: 'utf8' }).filter((f) => f.endsWith('.ts'));

  expect(files).toContain('index.ts');
  expect(files.flatMap((file) => violations(file, readFileSync(new URL(file, lib), 'utf8')))).toEqual([]);
});

test.each([
  ['message/a.ts', `import type { B } from '../nest/b.js';`],
  ['rpc/a.ts', `export { b } from '../poison/b.js';`],
  ['nest/a.ts', `import { b } from '../index.js';`],
  ['publishing/a.ts', `await import('amqplib');`],
  ['runtime/a.ts', `import { Logger } from '@nestjs/common';`],
  ['misc/a.ts', ''],
])('the layer check objects to %s with "%s"', (file, source) => {
  expect(violations(file, source)).toHaveLength(1);
});
