import { Exclude, Expose, plainToInstance, Transform, Type } from 'class-transformer';
import { build } from 'esbuild';
import { fileURLToPath } from 'node:url';
import 'reflect-metadata';
import { expect, onTestFinished, test, vi } from 'vitest';
import { toInstance } from '../../../lib/messages/contracts/class-payloads.js';

class Line {
  @Type(() => Date) at!: Date;
}

class Order {
  @Expose({ name: 'order_id' }) id!: string;
  @Exclude() secret?: string;
  @Type(() => Line) lines!: Line[];
  @Type(() => Line) byId!: Map<string, Line>;
  @Transform(({ value }) => Object.keys(value).length) tags!: number;
  prices!: Record<string, number>;
}

const wide = <T>(count: number, value: T) =>
  Object.fromEntries(Array.from({ length: count }, (_, key) => [`key${key}`, value]));

test('objects with many keys are transformed as class-transformer does it', () => {
  const line = { ...wide(200, 1), at: '2026-01-01' };
  const plain = {
    ...wide(200, 2),
    order_id: 'A',
    secret: 's',
    lines: [line],
    byId: wide(100, line),
    tags: wide(300, 0),
    prices: wide(500, 3),
  };

  const order = toInstance(Order, plain) as Order;

  expect(order).toStrictEqual(plainToInstance(Order, plain));
  expect(order).toMatchObject({
    id: 'A',
    secret: undefined,
    tags: 300,
    lines: [{ at: new Date('2026-01-01') }],
  });
});

test('no key is compared with all the others', () => {
  const plain = { prices: wide(5000, 1) };
  const { indexOf } = Array.prototype;
  let longest = 0;
  const spy = vi.spyOn(Array.prototype, 'indexOf').mockImplementation(function (this: unknown[], item) {
    longest = Math.max(longest, this.length);
    return indexOf.call(this, item);
  });
  onTestFinished(() => spy.mockRestore());

  const { prices } = toInstance(Order, plain) as Order;
  spy.mockRestore();

  expect(prices).toEqual(plain.prices);
  expect(longest).toBeLessThan(100);
});

test('importing the library does not load class-validator', async () => {
  const { metafile } = await build({
    entryPoints: [fileURLToPath(new URL('../../../lib/index.ts', import.meta.url))],
    bundle: true,
    write: false,
    metafile: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  });

  const imports = Object.values(metafile.outputs).flatMap((output) => output.imports);
  expect(imports.filter(({ path }) => path === 'class-validator').map(({ kind }) => kind)).toEqual([
    'dynamic-import',
  ]);
});
