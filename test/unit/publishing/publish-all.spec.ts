import { defineQueue, PublishAllError, Publisher, type PublishResult } from 'nestjs-warren';
import { from, take, toArray } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/in-memory.js';
import { until } from '../../support/index.js';
import { counted, row } from '../../support/bulk-rows.js';

async function boot(publisher = {}) {
  const app = await bootApp({ options: { publisher } });
  const raw = await rawClient();
  await raw.declareQueue('rows');
  return { app, raw, publisher: app.get(Publisher) };
}

describe('publishAll', () => {
  test.each([
    [{}, 1000],
    [{ maxBuffered: 100 }, 50],
  ])('with %o, a generator runs %i ahead of the confirms and no further', async (options, lead) => {
    const { publisher, raw } = await boot(options);
    const { counts, rows, answer } = counted(3 * lead);

    const results = await publisher.publishAll(rows).pipe(answer, toArray());

    expect(counts.lead).toBe(lead);
    expect(results.filter(({ ok }) => ok)).toHaveLength(3 * lead);
    expect(await raw.depth('rows')).toBe(3 * lead);
  });

  test('returned and invalid messages are among the results, for each kind of source', async () => {
    const { publisher } = await boot();
    const items = [row(0), row(1, 'missing'), row(2n), row(3)];
    async function* later() {
      yield* items;
    }

    for (const source of [items, later(), from(items)]) {
      const results = await publisher.publishAll(source).pipe(toArray());
      results.sort((a, b) => a.index - b.index);
      expect(results.map(({ item }) => item)).toEqual(items);
      expect(results.map((result) => result.ok || result.error.code)).toEqual([
        true,
        'UNROUTABLE',
        'INVALID_MESSAGE',
        true,
      ]);
    }
  });

  test('awaiting it rejects if any message failed, with the counts and the first errors', async () => {
    const { publisher, raw } = await boot();
    const failureOf = (items: ReturnType<typeof row>[]) =>
      publisher.publishAll(items).catch((error) => error);

    const some = await failureOf([row(0), row(1, 'missing'), row(2)]);
    const all = await failureOf(Array.from({ length: 25 }, () => row(1n)));

    expect(some).toBeInstanceOf(PublishAllError);
    expect(some).toMatchObject({ code: 'UNROUTABLE', confirmed: 2, failed: 1, maybeDelivered: true });
    expect(some.message).toMatch(/^1 of 3 messages failed. The first was item 1: /);
    expect(all).toMatchObject({ code: 'INVALID_MESSAGE', confirmed: 0, failed: 25, maybeDelivered: false });
    expect(all.errors).toHaveLength(10);
    expect(await publisher.publishAll([row(3)])).toEqual({ confirmed: 1, failed: 0 });
    expect(await raw.depth('rows')).toBe(3);
  });

  test('an item with a stray key is refused', async () => {
    const { publisher, raw } = await boot();
    const contract = defineQueue('rows');
    const items = [
      { contract, payload: 1, delayMs: 60_000 },
      { ...row(2), headers: { tenant: 'acme' } },
      { ...row(3), contract },
    ];

    const { errors } = await publisher.publishAll(items as never[]).catch((error) => error);

    expect(errors.map(({ message }: Error) => /"(\w+)"/.exec(message)?.[1])).toEqual([
      'delayMs',
      'headers',
      'exchange',
    ]);
    expect(await raw.depth('rows')).toBe(0);
  });

  test('it is cold, closes its source on unsubscribing, and fails when the source does', async () => {
    const { publisher } = await boot({ maxBuffered: 10 });
    const { counts, rows } = counted(Infinity);
    const bulk = publisher.publishAll(rows);
    await publisher.send('rows', 0);
    expect(counts.pulled).toBe(0);

    await bulk.pipe(take(3));
    await until(() => counts.isClosed);

    function* broken() {
      yield row(1);
      throw new Error('the cursor broke');
    }
    const results: PublishResult[] = [];
    await expect(publisher.publishAll(broken()).forEach((one) => results.push(one))).rejects.toThrow(
      'cursor',
    );
    expect(results).toMatchObject([{ ok: true }]);
  });
});

test('publishAll gives up an endless source once the app is closed', async () => {
  const { app, publisher } = await boot();
  const { counts, rows } = counted(Infinity);
  await app.close();

  await expect(publisher.publishAll(rows)).rejects.toMatchObject({ code: 'CLOSED' });
  expect(counts).toMatchObject({ pulled: 1, isClosed: true });
});
