import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { readingFrom } from '../../../lib/operations/cli/files.js';
import { Invocation, type Shell } from '../../../lib/operations/cli/invocation.js';

function linesIn(bytes: Buffer): Promise<string[]> {
  const cli = new Invocation({ stdin: Readable.from([bytes]) } as Shell);
  return readingFrom(cli, '-', (lines) => Readable.from(lines()).toArray());
}

test.each(['utf8', 'utf16le'] as const)('a Unicode separator does not end a line of %s', async (encoding) => {
  const edited = '{"body":"a\u2028b\u2029c"}';
  expect(await linesIn(Buffer.from(`\ufeff${edited}\r\n\nlast`, encoding))).toEqual([edited, '', 'last']);
});

test('a line and its line break may each span two reads', async () => {
  const lines = ['a'.repeat(64 * 1024 - 1), 'é'.repeat(100_000), 'b'];
  expect(await linesIn(Buffer.from(`${lines.join('\r\n')}\r\n`))).toEqual(lines);
});
