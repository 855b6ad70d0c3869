import { withCls } from 'nestjs-warren/outbox';
import { expect, onTestFinished, test } from 'vitest';
import { TcpProxy } from '../../../scripts/broker/tcp-proxy.js';
import { createDatabase } from '../../support/database.js';
import { transactionHost } from './context-contract.js';
import { adapters, type Library } from './libraries.js';
import { Jobs, startApp } from './library-rig.js';

/** These cases wait for the module's real deadlines, so they all run side by side. */
const WAIT = { timeout: 100_000, interval: 250 };

type Scene = Awaited<ReturnType<typeof setUp>>;

async function setUp(open: (url: string) => Promise<Library>, usesOption: boolean) {
  const db = await createDatabase();
  await db.rows('CREATE TABLE effects (what text)');
  const proxy = await TcpProxy.start(db.url);
  const library = await open(proxy.url);
  onTestFinished(() => library.close().then(() => {}));
  // The app may still hold a half-open connection of its own, for which the pool would wait.
  onTestFinished(() => proxy.close());
  const txHost = await transactionHost(library);
  const database = usesOption
    ? library.adapter({ transaction: (work) => txHost.withTransaction(() => work(txHost.tx)) })
    : withCls(library.adapter(), txHost);
  const app = await startApp(database, 'real');
  const effect = (tx: unknown, what: string) => library.run(tx, `INSERT INTO effects VALUES ('${what}')`);
  const effects = async () => (await db.rows('SELECT what FROM effects')).map(({ what }) => what);
  return { ...app, library, proxy, effect, effects };
}

const cases: Record<string, (scene: Scene) => Promise<unknown>> = {
  async 'idle connections go half-open'({ handle, publisher, proxy, effect }) {
    await handle((tx, { attempt }) => effect(tx, `attempt ${attempt}`), 300_000);
    proxy.leaveHalfOpen();
    await publisher.send(Jobs, 1);
  },
  async "a handler's connection goes half-open"({ handle, publisher, proxy, effect }) {
    let runs = 0;
    await handle(async (tx, { attempt }) => {
      if (++runs === 1) proxy.leaveHalfOpen();
      await effect(tx, `attempt ${attempt}`);
    }, 300_000);
    await publisher.send(Jobs, 1);
  },
  async 'a statement is only slow'({ handle, publisher, library, effect }) {
    let runs = 0;
    await handle(async (tx, { attempt }) => {
      if (++runs === 1) await library.run(tx, 'SELECT 1::text FROM pg_sleep(16)');
      await effect(tx, `attempt ${attempt}${runs > 1 ? ', run again' : ''}`);
    }, 300_000);
    await publisher.send(Jobs, 1);
  },
};

test('every adapter gives a half-open connection up, and waits for a slow statement, without spending an attempt', async () => {
  const scenes = new Map<string, Scene>();
  for (const [adapter, open] of Object.entries(adapters)) {
    for (const [name, play] of Object.entries(cases)) {
      // Prisma would end a transaction that is opened without options after five seconds.
      const scene = await setUp(open, name.includes('slow'));
      scenes.set(`${adapter}: ${name}`, scene);
      await play(scene);
    }
  }

  const results = async () =>
    Object.fromEntries(
      await Promise.all([...scenes].map(async ([name, { effects }]) => [name, await effects()])),
    );
  await expect
    .poll(results, WAIT)
    .toEqual(Object.fromEntries([...scenes.keys()].map((name) => [name, ['attempt 1']])));
}, 180_000);
