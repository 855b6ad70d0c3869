import {
  Int64ValueSchema,
  ListValueSchema,
  SourceCodeInfo_LocationSchema,
  StructSchema,
} from '@bufbuild/protobuf/wkt';
import { BinaryWriter, WireType } from '@bufbuild/protobuf/wire';
import type { DescMessage } from '@bufbuild/protobuf';
import { Type } from 'class-transformer';
import { IsString, ValidateNested } from 'class-validator';
import type { Codec } from 'nestjs-warren';
import { protobuf } from 'nestjs-warren/protobuf';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { BodyCodecs } from '../../../lib/messages/codecs/body-codecs.js';
import { readerFor } from '../../../lib/messages/contracts/payload-reader.js';
import type { Schema } from '../../../lib/messages/contracts/contract.js';

const MIB = 1024 * 1024;
const codecs = new BodyCodecs([], 16 * MIB);
const list = (item: string, count: number) => `[${`${item},`.repeat(count - 1)}${item}]`;
const wide = (count: number) => `{${Array.from({ length: count }, (_, key) => `"${key}":{"a":0}`).join()}}`;
const read = (text: string, using = codecs) => using.decode(Buffer.from(text), {}, {});
const malformed = (text: string) =>
  expect.objectContaining({ reason: 'malformed', message: expect.stringContaining(text) });

test.each([
  ['2000000 values', (more: number) => list('0', 1_999_999 + more)],
  ['500000 objects and arrays', (more: number) => list('{}', 499_999 + more)],
  ['250000 keys in one object', (more: number) => wide(250_000 + more)],
  ['100 levels', (more: number) => '['.repeat(100 + more) + ']'.repeat(100 + more)],
  ['1000 digits', (more: number) => `[0.${'1'.repeat(999 + more)}]`],
])('a body may hold %s, and no more', (limit, bodyWith) => {
  expect(typeof read(bodyWith(0))).toBe('object');
  expect(() => read(bodyWith(1))).toThrow(malformed(`more than ${limit}`));
});

test('millions of values in a few kilobytes of gzip are malformed', () => {
  const body = gzipSync(list('{}', 5_000_000));

  expect(() => codecs.decode(body, { contentEncoding: 'gzip' }, {})).toThrow(malformed('objects and arrays'));
});

test.each(['refuse', 'number', 'string', 'bigint'] as const)(
  'an integer of 15 million digits is malformed with %s',
  (largeIntegers) => {
    const using = new BodyCodecs([], 16 * MIB, largeIntegers);

    expect(() => read(`{"id":${'7'.repeat(15_000_000)}}`, using)).toThrow(malformed('1000 digits'));
  },
);

test('the text of a string counts towards no limit', () => {
  const text = `\\"${'[{:,'.repeat(600_000)}${'7'.repeat(2000)}\\`;

  expect(read(JSON.stringify([text, text]))).toHaveLength(2);
});

test('the limits grow with maxMessageBytes', () => {
  expect(read(list('0', 3_000_000), new BodyCodecs([], 32 * MIB))).toHaveLength(3_000_000);
});

test('what a receiver would refuse is not written', () => {
  const refusal = expect.objectContaining({ code: 'INVALID_MESSAGE' });

  expect(() => codecs.encode(Array(2_000_001).fill(0), undefined, {})).toThrow(refusal);
  expect(() => new BodyCodecs([], MIB, 'bigint').encode([10n ** 1000n], undefined, {})).toThrow(refusal);
});

function readProtobuf(type: DescMessage, body: Uint8Array, contentType = 'application/protobuf') {
  const { codecs: own } = protobuf(type) as unknown as { codecs: Codec[] };
  return codecs.decode(Buffer.from(body), { contentType }, { codecs: own });
}

test('a Protobuf body has the same limits, in lists, packed lists and maps', () => {
  const field = (number: number, content: Uint8Array) =>
    new BinaryWriter().tag(number, WireType.LengthDelimited).bytes(content).finish();
  const emptyValues = Buffer.alloc(2 * 500_000, field(1, new Uint8Array()));
  const inMap = field(1, field(2, field(6, emptyValues)));
  const packed = (count: number) => field(1, Buffer.alloc(count, 1));

  expect(() => readProtobuf(ListValueSchema, emptyValues)).toThrow(malformed('500000 objects'));
  expect(() => readProtobuf(StructSchema, inMap)).toThrow(malformed('500000 objects'));
  expect(() => readProtobuf(SourceCodeInfo_LocationSchema, packed(2_000_000))).toThrow(
    malformed('2000000 values'),
  );
  expect(readProtobuf(SourceCodeInfo_LocationSchema, packed(1_100_000))).toHaveProperty(
    'path.length',
    1_100_000,
  );
});

test("a bare 64-bit integer keeps its digits in Protobuf's JSON form", () => {
  const message = readProtobuf(Int64ValueSchema, Buffer.from('9007199254740993'), 'application/json');

  expect(message).toHaveProperty('value', 9007199254740993n);
});

const check = async (schema: Schema, payload: unknown) => readerFor(schema).check!(payload, true);
const invalid = (text: string) =>
  expect.objectContaining({ reason: 'invalid', message: expect.stringContaining(text) });

test('a schema never gets a payload whose issues would fill the heap', async () => {
  let checkedCount = 0;
  const row = z.object({ a: z.string(), b: z.string(), c: z.string() });
  const schema = z.object({ rows: z.array(z.preprocess((value) => (checkedCount++, value), row)) });

  await expect(check(schema, read(`{"rows":${list('{}', 400_000)}}`))).rejects.toEqual(
    invalid('about 1200000 issues, for example at "rows.*.a"'),
  );
  expect(checkedCount).toBe(4000);
});

test('a large payload is judged whole, also by rules that its sample breaks', async () => {
  const rows = Array.from({ length: 20_000 }, (_, at) => ({ at }));
  const schema = z
    .array(z.object({ at: z.number() }))
    .length(rows.length)
    .superRefine((all, ctx) =>
      all.forEach(({ at }, index) => at === index || ctx.addIssue({ code: 'custom', path: [index] })),
    );

  expect(await check(schema, rows)).toEqual(rows);
  await expect(check(schema, rows.with(12_345, { at: 0 }))).rejects.toEqual(invalid('12345: '));
});

test('class-validator never gets more properties than it can hold', async () => {
  class Row {
    @IsString() a!: string;
    @IsString() b!: string;
  }
  class Rows {
    @ValidateNested() @Type(() => Row) rows!: Row[];
  }

  await expect(check(Rows, read(`{"rows":${list('{}', 170_000)}}`))).rejects.toEqual(
    invalid('500000 properties'),
  );
  await expect(check(Rows, { rows: [{ a: 'a' }] })).rejects.toEqual(invalid('rows.0.b: '));
});
