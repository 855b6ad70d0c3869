import { expect, test } from 'vitest';
import { load } from '../integration/outbox/libraries.js';
import { createDatabase } from '../support/database.js';
import { gate } from '../support/store-rig.js';
import { fail, startOrm } from './orms.js';

const { EntitySchema, RequestContext } = await load('@mikro-orm/core');

function start(settings: object = {}, hooks: object = {}) {
  const properties = {
    id: { type: 'number', primary: true, autoincrement: false },
    state: { type: 'string' },
  };
  const entities = [new EntitySchema({ name: 'Order', tableName: 'orders', properties, hooks })];
  return startOrm('MikroORM', { entities, ...settings });
}

const add = (em: any, id: number) => void em.persist(em.create('Order', { id, state: 'new' }));

test("the injected manager joins an inbox's transaction, which flushes, and a failed attempt leaves no entity", async () => {
  const { root: em, consumers, publisher, broker, results } = await start({ allowGlobalContext: true });
  await consumers.subscribe<number>({ queue: 'jobs', inbox: true }, (id, { attempt }) => {
    add(em, id + attempt);
    return attempt === 1 ? fail() : undefined;
  });

  await publisher.send('jobs', 10);
  await broker.skipDelays();

  expect((await results()).orders).toEqual(['12 new']);
  expect(em.getUnitOfWork().getIdentityMap().values()).toEqual([]);
});

test('a failed flush costs an attempt, and what an entity publishes during a flush shares its fate', async () => {
  const afterCreate = [({ entity }: any): unknown => publisher.send('mail', entity.id)];
  const afterFlush = ({ uow }: any) => (uow.getChangeSets()[0]?.entity.id === 1 ? fail() : undefined);
  const { consumers, publisher, broker, results } = await start(
    { subscribers: [{ afterFlush }] },
    { afterCreate },
  );
  await consumers.subscribe({ queue: 'jobs', inbox: true }, (_, { transaction, attempt }) =>
    add(transaction, attempt),
  );

  await publisher.send('jobs', 0);
  await broker.skipDelays();

  expect(await results()).toEqual({ orders: ['2 new'], mail: [2] });
});

test('outbox.transaction writes the changes to an entity that the request has loaded before', async () => {
  const { root: em, db, outbox, publisher, results } = await start();
  await db.rows("INSERT INTO orders VALUES (1, 'new')");

  await RequestContext.create(em, async () => {
    const order = await em.findOne('Order', 1);
    await outbox.transaction(() => ((order.state = 'paid'), publisher.send('mail', 1)));
  });

  expect(await results()).toEqual({ orders: ['1 paid'], mail: [1] });
});

test('outbox.in tells apart the transactions for which the injected manager stands at once', async () => {
  const { root: em, outbox, results } = await start();
  const place = (id: number) =>
    em.transactional(async () => {
      add(em, id);
      await Promise.all([outbox.in(em).send('mail', id), outbox.in(em).send('mail', -id)]);
      if (id % 2 === 0) await fail();
    });

  await Promise.allSettled([1, 2, 3, 4].map(place));

  const { orders, mail } = await results();
  expect([orders, new Set(mail)]).toEqual([['1 new', '3 new'], new Set([1, -1, 3, -3])]);
});

test("outbox.transaction joins the app's transaction, and a nested one takes its messages back", async () => {
  const { root: em, outbox, publisher, results } = await start();
  const place = (id: number) => outbox.transaction(() => (add(em, id), publisher.send('mail', id)));

  await em.transactional(() => place(1));
  await expect(em.transactional(() => place(2).then(fail))).rejects.toThrow(/^no$/);
  await outbox.transaction(async () => {
    await em.transactional(() => place(3).then(fail)).catch(() => {});
    await em.transactional(() => place(4));
  });

  expect(await results()).toEqual({ orders: ['1 new', '4 new'], mail: [1, 4] });
});

test('code that outlives a rollback cannot write through the injected manager, but through a fork', async () => {
  const { root: em, outbox, results } = await start();
  const ended = gate();
  let late!: Promise<PromiseSettledResult<unknown>[]>;
  const write = async (manager: any, id: number) => (add(manager, id), manager.flush());
  const writes = () =>
    Promise.allSettled([write(em, 1), em.transactional(() => write(em, 2)), write(em.fork(), 3)]);

  await expect(outbox.transaction(() => ((late = ended.opened.then(writes)), fail()))).rejects.toThrow(
    /^no$/,
  );
  ended.open();

  expect((await late).map(({ status }) => status)).toEqual(['rejected', 'rejected', 'fulfilled']);
  expect((await results()).orders).toEqual(['3 new']);
});

test('a manager on which begin has run is a transaction until its commit', async () => {
  const { root, outbox, results } = await start();
  const em = root.fork();

  await em.begin();
  const writer = outbox.in(em);
  await writer.send('mail', 1);
  await em.commit();
  await em.begin();
  await expect(writer.send('mail', 2)).rejects.toThrow('The transaction failed or ended before');
  await em.rollback();

  expect((await results()).mail).toEqual([1]);
});

test("the module's statements go to the primary, also after the ORM has connected again", async () => {
  const replica = await createDatabase();
  const {
    root: em,
    outbox,
    publisher,
    results,
  } = await start({ replicas: [{ dbName: new URL(replica.url).pathname.slice(1) }] });
  const former = em.getKnex('write');

  await outbox.transaction(() => publisher.send('mail', 1));
  await em.getConnection('write').connect();
  await outbox.transaction(() => publisher.send('mail', 2));

  expect((await results()).mail).toEqual([1, 2]);
  await former.destroy();
});
