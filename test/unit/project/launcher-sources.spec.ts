import { expect, test } from 'vitest';
import { firstThatStarts, type Source } from '../../../scripts/broker/sources.js';

const source = (name: string, start: Source<string>['start']) => ({ name, remedy: `install ${name}`, start });
const absent = source('absent', async () => undefined);
const broken = source('broken', () => Promise.reject(new Error('no Erlang\nand more output')));
const noServer = (explanation: string) => new Error(`none:${explanation}`);

test('a source that fails to start gives way to the next, and says why', async () => {
  const lines: string[] = [];
  const sources = [absent, broken, source('first', async () => 'first'), source('last', async () => 'last')];

  expect(await firstThatStarts(sources, (line) => lines.push(line), noServer)).toBe('first');
  expect(lines).toEqual(['The server from broken did not start: no Erlang\nand more output']);
});

test('when no source starts, the error has a remedy or a cause for each', async () => {
  await expect(firstThatStarts([absent, broken], () => {}, noServer)).rejects.toThrow(
    'none:\n  - install absent\n  - fix the one from broken, which did not start: no Erlang',
  );
});
