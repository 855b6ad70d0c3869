import { Type } from 'class-transformer';
import { IsDate, Min, Validate, ValidateNested, ValidatorConstraint } from 'class-validator';
import {
  Consumer,
  defineEvent,
  defineQueue,
  defineRpc,
  EventHandler,
  Publisher,
  RpcClient,
  RpcHandler,
} from 'nestjs-warren';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bootApp, rawClient } from '../../support/in-memory.js';
import { errorOf, recorder } from '../../support/recorder.js';

@ValidatorConstraint({ async: true })
class IsInStock {
  validate = async (sku: string) => sku === 'tea';
}
class Line {
  @Validate(IsInStock) sku!: string;
  @Min(1) count!: number;
  describe() {
    return `${this.count} ${this.sku}`;
  }
}
class Order {
  @ValidateNested() @Type(() => Line) lines!: Line[];
  @IsDate() @Type(() => Date) at!: Date;
}
const order = (sku: string, count: number) => ({ lines: [{ sku, count }], at: new Date(0) });

test('nested and asynchronous rules of a class hold at both ends, and replies are instances too', async () => {
  const Orders = defineQueue('orders', { payload: Order });
  const Echo = defineRpc('echo', { request: Order, response: Order });
  const Worker = recorder(Consumer(Orders));
  const providers = [Worker, recorder(RpcHandler(Echo), (request) => request, 'Server')];
  const [app, raw] = [await bootApp({ providers }), await rawClient()];
  for (const [wrong, field] of [
    [order('gold', 1), 'lines.0.sku'],
    [order('tea', 0), 'lines.0.count'],
  ] as const) {
    expect((await errorOf(app.get(Publisher).send(Orders, wrong))).message).toContain(field);
    await raw.send('orders', wrong);
    expect((await raw.take('orders.poison')).headers['X-Poison-Error']).toContain(field);
  }
  await app.get(Publisher).send(Orders, order('tea', 2));
  await expect.poll(() => Worker.payloads().map(({ lines }) => lines[0].describe())).toEqual(['2 tea']);
  const reply = await app.get(RpcClient).call(Echo, order('tea', 3));
  expect([reply.lines[0]!.describe(), reply.at]).toEqual(['3 tea', new Date(0)]);
});

test('an asynchronous schema keeps messages in order, at both ends', async () => {
  const slow = z.number().refine((n) => new Promise((resolve) => setTimeout(resolve, 50 - n * 10, n !== 2)));
  const Numbers = defineQueue('numbers', { payload: slow });
  const Worker = recorder(Consumer(Numbers));
  const publisher = (await bootApp({ providers: [Worker] })).get(Publisher);
  const results = await Promise.allSettled([0, 1, 2, 3].map((n) => publisher.send(Numbers, n)));
  expect(results.findIndex(({ status }) => status === 'rejected')).toBe(2);
  await expect.poll(() => Worker.payloads()).toEqual([0, 1, 3]);
});

test.each([undefined, 'application/json', 'application/xml'])(
  'a string arrives as it was given when the contract names %s',
  async (contentType) => {
    const Jobs = defineQueue('jobs', { payload: String, contentType });
    const Said = defineEvent('said', { exchange: 'x', payload: String, contentType });
    const Echo = defineRpc('echo', { request: String, response: String, contentType });
    const providers = [Consumer(Jobs), EventHandler(Said), RpcHandler(Echo)].map((decorator, index) =>
      recorder(decorator, (text) => text, `Handler${index}`),
    );
    const app = await bootApp({ providers });
    const text = '<a b="c"/>';
    await app.get(Publisher).send(Jobs, text);
    await app.get(Publisher).emit(Said, text);
    expect(await app.get(RpcClient).call(Echo, text)).toBe(text);
    await expect.poll(() => providers.flatMap((provider) => provider.payloads())).toEqual([text, text, text]);
  },
);
