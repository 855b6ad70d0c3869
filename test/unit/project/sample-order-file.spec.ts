import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { readOrderFile } from '../../../sample/demo/order-file.js';

const TEXT = '{"id":"é"}\n\n{"id":"b"}\n';

function read(content: string | Buffer) {
  const folder = mkdtempSync(join(tmpdir(), 'warren-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'orders.jsonl'), content);
  return readOrderFile(join(folder, 'orders.jsonl'));
}

test.each([
  ['a byte-order mark', `\uFEFF${TEXT}`],
  ['CRLF', TEXT.replaceAll('\n', '\r\n')],
  ['CR', TEXT.replaceAll('\n', '\r')],
  ['no last line break', TEXT.trim()],
  ['UTF-16LE', Buffer.from(`\uFEFF${TEXT}`, 'utf16le')],
  ['UTF-16BE', Buffer.from(`\uFEFF${TEXT}`, 'utf16le').swap16()],
])('an order file with %s gives the same orders and line numbers', async (_, content) => {
  expect(await read(content)).toEqual([
    { number: 1, order: { id: 'é' } },
    { number: 3, order: { id: 'b' } },
  ]);
});

test('a line in a legacy encoding is refused instead of misread', async () => {
  expect(await read(Buffer.from(TEXT, 'latin1'))).toEqual([
    { number: 1, problem: expect.stringContaining('UTF-8') },
    { number: 3, order: { id: 'b' } },
  ]);
});

test('UTF-16 without a byte-order mark is refused with that cause', async () => {
  const lines = await read(Buffer.from(TEXT, 'utf16le'));

  expect(new Set(lines.map((line) => 'problem' in line && line.problem))).toEqual(
    new Set(['UTF-16 without a byte-order mark; save the file as UTF-8']),
  );
});
