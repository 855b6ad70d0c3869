import { fromPg } from 'nestjs-warren/outbox';
import { expect, test } from 'vitest';
import { openPool, testDatabase } from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { bootOutbox } from '../../support/outbox-app.js';

const TEXT_OID = 25;

test("the relay and the status work whatever the app's type parsers make of numbers, booleans and bytes", async () => {
  const { commit } = await bootOutbox({ outbox: { relay: false } });
  const raw = await rawClient();
  await raw.declareQueue('plain');
  await commit(async (writer) => {
    await writer.send('plain', 1);
    await writer.send('plain', 2, { at: new Date(0) });
    await writer.send('plain', 3, { at: new Date('2999-01-01T00:00:00Z') });
    await writer.send('later', 4, { key: 'a' });
  });
  let isBooted = false;
  const getTypeParser = (oid: number) => (text: string) => (isBooted && oid !== TEXT_OID ? {} : text);
  const pool = openPool((await testDatabase()).url, { types: { getTypeParser } as never });
  const providers = [{ provide: 'hook', useValue: { onApplicationBootstrap: () => (isBooted = true) } }];

  const { outbox } = await bootOutbox({ outbox: { database: fromPg(pool) }, providers });

  await expect
    .poll(() => outbox.status())
    .toMatchObject({
      backlog: 1,
      stuck: 1,
      stuckMessages: [{ waiting: 0, attempts: expect.toSatisfy((attempts) => attempts >= 1) }],
      scheduledMessages: [{ dueAt: '2999-01-01T00:00:00.000Z' }],
    });
  await raw.declareQueue('later');
  await until(async () => (await outbox.status()).backlog === 0);
  expect((await raw.takeMany('plain', 2)).map(({ content }) => String(content)).sort()).toEqual(['1', '2']);
  expect(String((await raw.take('later')).content)).toBe('4');
});
