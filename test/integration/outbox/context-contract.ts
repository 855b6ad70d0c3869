import { withCls } from 'nestjs-warren/outbox';
import { expect, test } from 'vitest';
import { until } from '../../support/index.js';
import { payloads } from '../../support/memory-app.js';
import { load, type Library } from './libraries.js';
import { Jobs, type Rig, TIMEOUT_MS } from './library-rig.js';

/** A `TransactionHost` as `@nestjs-cls/transactional` makes it. Its adapter hands the options to the library. */
export async function transactionHost(library: Library) {
  const { TransactionHost } = await load('@nestjs-cls/transactional');
  return new TransactionHost({
    wrapWithTransaction: (options: object, run: () => Promise<unknown>, setTx: (tx: unknown) => void) =>
      library.transaction((tx) => (setTx(tx), run()), options),
    getFallbackInstance: () => library.root,
    defaultTxOptions: {},
  });
}

/** What holds when a library keeps the transaction in an async context. */
export function contextContract(
  { library, start, startStill, effect, effects }: Rig,
  { hasPool } = { hasPool: true },
) {
  const recipes = {
    withCls: (txHost: any) => withCls(library.adapter(), txHost),
    'the transaction option': (txHost: any) =>
      library.adapter({ transaction: (work) => txHost.withTransaction(() => work(txHost.tx)) }),
  };

  test.each(Object.entries(recipes))(
    'with %s, an attempt that has ended cannot commit through its context',
    async (_, recipe) => {
      const txHost = await transactionHost(library);
      const { handle, publisher, broker, outbox, clock } = await startStill(recipe(txHost));
      broker.declare({ queues: [{ name: 'mail' }] });
      const issue = (what: string): Promise<unknown> =>
        txHost.withTransaction(async () => {
          await effect(txHost.tx, what);
          await outbox.in(txHost.tx).send('mail', what);
        });
      let late: Promise<PromiseSettledResult<unknown>[]> | undefined;
      await handle(async (_tx, { attempt }) => {
        await issue(`attempt ${attempt}`);
        if (attempt > 1) return;
        late = until(() => !txHost.isTransactionActive()).then(() =>
          Promise.allSettled([issue('late'), effect(txHost.tx, 'root')]),
        );
        await late;
      }, TIMEOUT_MS);

      await publisher.send(Jobs, 1);
      const [results] = await until(() => late && [late]);
      await clock.advance(TIMEOUT_MS);
      expect((await results!).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
      await broker.skipDelays();

      expect(await effects()).toEqual(['attempt 2']);
      expect(payloads(broker.queued('mail'))).toEqual(['attempt 2']);
    },
  );

  test("with withCls, outbox.transaction joins the app's transaction, and the app's methods join its", async () => {
    const txHost = await transactionHost(library);
    const { publisher, broker, outbox } = await start(withCls(library.adapter(), txHost));
    const place = (n: number) =>
      outbox.transaction(async () => {
        await txHost.withTransaction(() => effect(txHost.tx, `order ${n}`));
        await publisher.send(Jobs, n);
      });

    await place(1);
    await txHost.withTransaction(() => place(2));
    await expect(
      txHost.withTransaction(() => place(3).then(() => Promise.reject(new Error('no')))),
    ).rejects.toThrow(/^no$/);
    await broker.idle();

    expect(await effects()).toEqual(['order 1', 'order 2']);
    expect(payloads(broker.published(Jobs))).toEqual([1, 2]);
  });

  async function startWithCls() {
    const txHost = await transactionHost(library);
    const { publisher, broker, outbox } = await start(withCls(library.adapter(), txHost));
    const write = async (what: string) => {
      await outbox.transaction((tx) => effect(tx, what));
      await publisher.send(Jobs, what.length);
    };
    const results = () => broker.idle().then(async () => [await effects(), payloads(broker.published(Jobs))]);
    return { txHost, outbox, write, results };
  }
  const fail = () => Promise.reject(new Error('no'));

  test("a failure of outbox.transaction fails the commit of the app's transaction, even when it is caught", async () => {
    const { txHost, outbox, write, results } = await startWithCls();

    const whole = txHost.withTransaction(async () => {
      for (const _ of [1, 2]) await outbox.transaction(() => write('half').then(fail)).catch(() => {});
    });

    await expect(whole).rejects.toThrow();
    expect(await results()).toEqual([[], []]);
  });

  if (hasPool)
    test("what is written and published in a new transaction inside the module's shares the fate of the new one", async () => {
      const { txHost, outbox, write, results } = await startWithCls();
      const apart = (work: () => Promise<unknown>) =>
        txHost.withTransaction('REQUIRES_NEW', { maxWait: 60_000, timeout: 60_000 }, work);

      await outbox.transaction(() => apart(() => write('undone').then(fail)).catch(() => {}));
      await outbox.transaction(() => apart(() => write('audit')).then(fail)).catch(() => {});

      expect(await results()).toEqual([['audit'], ['audit'.length]]);
    });
}
