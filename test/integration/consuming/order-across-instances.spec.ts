import { setTimeout as sleep } from 'node:timers/promises';
import * as current from 'nestjs-warren';
import { type ConsumerOptions, Consumers, type MessageContext, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { statusLines } from '../../../lib/operations/cli/status-views.js';
import { AppStatus } from '../../../lib/operations/status/app-status.js';
import { ManagementApi } from '../../../lib/operations/status/management-api.js';
import { ManagementStatus } from '../../../lib/operations/status/management-status.js';
import type { RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import {
  bootModule,
  clockModule,
  rawClient,
  sharedBroker,
  startProxy,
  type TestApp,
  testVhost,
  until,
} from '../../support/index.js';
import { lastRelease } from '../../support/last-release.js';
import { TestClock } from '../../support/test-clock.js';

const KEYS = 7;
const ids = (count: number) => Array.from({ length: count }, (_, id) => id);
const stateOf = (app: TestApp) => app.get(RabbitMonitor).status().consumers[0]!.state;

type Handle = (id: number, ctx: MessageContext) => unknown;
type Setup = ConsumerOptions & { url?: string; release?: typeof current; clock?: TestClock };

/** A message is a number, and its key is that number modulo `KEYS`. */
async function instance(handle: Handle, { url, release = current, clock, ...options }: Setup = {}) {
  class Ledger {
    @release.Consumer({ queue: 'ledger', orderBy: (id: number) => id % KEYS, ...options })
    post(id: any, ctx: any) {
      return handle(id, ctx);
    }
  }
  const root = release.RabbitModule.forRoot({ url: url ?? (await testVhost()).url, serviceName: 'test' });
  return bootModule({ imports: clock ? [root, clockModule(clock)] : [root], providers: [Ledger] });
}

async function send(app: TestApp, messages: number[]) {
  await Promise.all(messages.map((id) => app.get(current.Publisher).send('ledger', id)));
}

function byKey(handled: number[]) {
  return ids(KEYS).map((key) => handled.filter((id) => id % KEYS === key));
}

test.each(['quorum', 'classic'] as const)(
  "a rolling deploy from the last release keeps every key's order under load, on a %s queue",
  async (type) => {
    const options = { queueOptions: { type }, concurrency: KEYS, prefetch: 50 };
    const [handled, handlers] = [[] as number[], [] as string[]];
    const start = (name: string, release?: typeof current) =>
      instance(
        async (id) => {
          await sleep(Math.random() * 3);
          handled.push(id);
          if (handlers.at(-1) !== name) handlers.push(name);
        },
        // The last release can misplace a message when it stops after a burst of acks.
        { ...options, release, ...(release && { concurrency: 1, prefetch: 5 }) },
      );
    const sender = await bootModule({
      imports: [current.RabbitModule.forRoot({ url: (await testVhost()).url })],
    });
    let running = await start('old', await lastRelease());
    let sent = 0;
    const topUp = async () => {
      if (sent - handled.length < 400)
        await send(
          sender,
          ids(200).map(() => sent++),
        );
    };

    for (const name of ['a', 'b', 'c', 'd']) {
      await topUp();
      const next = await start(name);
      expect([stateOf(next), next.get(RabbitMonitor).status().status]).toEqual(['standby', 'up']);
      const before = handled.length;
      if (name !== 'a') await until(async () => (await topUp(), handled.length > before + 200));
      await running.close();
      running = next;
      await until(async () => (await topUp(), handlers.at(-1) === name));
    }

    await until(() => handled.length >= sent);
    expect(handlers).toEqual(['old', 'a', 'b', 'c', 'd']);
    expect(byKey(handled)).toEqual(byKey(ids(sent)));
  },
);

test('a busy consumer that pauses again and again gets its messages back in order', async () => {
  const handled: number[] = [];
  let pausesAgain = false;
  const app = await instance(
    async (id) => {
      await new Promise(setImmediate);
      // The second pause comes before any ack, so that consumer takes only one prefetch of what the first returned.
      const isSecondPause = pausesAgain;
      pausesAgain = !isSecondPause && handled.push(id) % 150 === 0;
      if (pausesAgain || isSecondPause) void app.get(Consumers).pause('ledger');
      return isSecondPause ? current.Outcome.retry({ counted: false }) : undefined;
    },
    { orderBy: () => 'one key', autoStart: false },
  );
  await send(app, ids(700));

  await until(async () => {
    if (stateOf(app) === 'paused') await app.get(Consumers).resume('ledger');
    return handled.length >= 700;
  });

  expect(handled).toEqual(ids(700));
});

test('of instances that start together, one is active, and a pause hands its queue on', async () => {
  const apps = await Promise.all(ids(3).map(() => instance(() => {})));
  expect(apps.map(stateOf).toSorted()).toEqual(['consuming', 'standby', 'standby']);
  const raw = await rawClient();
  await until(async () => (await raw.consumerCount('ledger.order-standby')) === 2);

  await apps
    .find((app) => stateOf(app) === 'consuming')!
    .get(Consumers)
    .pause('ledger');

  await expect.poll(() => apps.map(stateOf).toSorted()).toEqual(['consuming', 'paused', 'standby']);
  await Promise.all(apps.map((app) => app.close()));
  const names = async () => (await (await testVhost()).queues()).map(({ name }) => name).toSorted();
  await expect.poll(names).toEqual(['ledger', 'ledger.poison']);
});

test('the status counts the standbys, and lists no queue of theirs', async () => {
  const [active] = [await instance(() => {}), await instance(() => {})];
  const host = active.get<RabbitHost>(RABBIT_HOST).runtimes.get('default')!;
  const vhost = (await testVhost()).name;
  const api = new ManagementApi(
    {
      url: sharedBroker().managementUrl!,
      vhost,
      username: 'guest',
      password: 'guest',
    },
    host.clock,
  );

  for (const read of [() => new AppStatus(host).read(), () => new ManagementStatus(api).read()])
    await expect
      .poll(async () => (await read()).queues)
      .toMatchObject([{ name: 'ledger', consumers: 1, standby: 1 }]);
  expect(statusLines(await new AppStatus(host).read(), [])[1]).toContain('1 +1 standby');
});

test('an instance that loses its connection takes its queue back, and a standby takes over once it stays away', async () => {
  const [events, proxy] = [[] as string[], await startProxy()];
  let finish!: () => void;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  const first = await instance(
    async (id, { redelivered }) => {
      events.push(`first ${id}`);
      if (id === 0 && !redelivered) await finished.then(() => events.push('first returned'));
    },
    { url: proxy.url },
  );
  const clock = new TestClock();
  const second = await instance((id) => void events.push(`second ${id}`), { clock });
  await send(second, [0, KEYS]);
  await until(() => events.length === 1);

  // The standby's patience must not run out while the first instance reconnects on a busy machine.
  clock.runAt(0);
  proxy.cut();
  await send(second, [1]);
  await until(() => events.includes('first 1'));
  finish();
  await until(() => events.includes(`first ${KEYS}`));
  expect(events.filter((event) => event !== 'first 1')).toEqual([
    'first 0',
    'first returned',
    'first 0',
    `first ${KEYS}`,
  ]);

  proxy.refuse();
  clock.runAt(1);
  await clock.hurry(
    4,
    until(() => stateOf(second) === 'consuming'),
  );
  await proxy.resume();
  await until(() => stateOf(first) === 'standby');
});

test('the active instance makes way for one of the last release, which cannot stand by', async () => {
  const app = await instance(() => {});
  const old = await instance(() => {}, { release: await lastRelease() });
  await until(() => stateOf(app) === 'standby');
  expect(await (await rawClient()).consumerCount('ledger')).toBe(1);
  await old.close();
});

test('an account that may not declare the lock stands by and takes over all the same', async () => {
  const owner = await instance(() => {});
  const { url } = await (await testVhost()).addUser({ configure: '^$', read: '^ledger' });
  const handled: number[] = [];
  const app = await instance((id) => void handled.push(id), { url, declare: 'check' });
  expect(stateOf(app)).toBe('standby');

  await owner.close();
  await send(app, [1]);

  await until(() => handled.length === 1);
  expect(app.logs.matching('cannot declare "ledger.order-lock"')).toHaveLength(1);
});
