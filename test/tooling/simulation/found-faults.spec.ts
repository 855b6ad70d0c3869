import { defineEvent, defineRpc, Outcome, RabbitError, type RabbitModuleOptions } from 'nestjs-warren';
import { expect, test, vi } from 'vitest';
import type { QueueDeclaration } from '../../../lib/broker/topology/declaration.js';
import { waitRoute } from '../../../lib/broker/topology/side-queues.js';
import type { DiscoveredHandler } from '../../../lib/runtime/handler-plan.js';
import { preconditionFailed } from '../../../lib/testing/memory/wire.js';
import type { Link } from '../../../scripts/simulation/broker/link.js';
import { currentMessage, Instance } from '../../../scripts/simulation/instance.js';
import { World } from '../../../scripts/simulation/world.js';

// A change to a workload changes what its seeds run, so each fault that a seed has found is also played by a script.

const Echo = defineRpc<number, number>('echo');
const echo: DiscoveredHandler = {
  kind: 'rpc',
  label: 'echo',
  source: Echo,
  invoke: ({ payload }) => payload,
};

async function play(options: RabbitModuleOptions, script: (app: Instance, world: World) => Promise<void>) {
  const world = new World(1);
  const app = new Instance(world, 'a1', { url: 'amqp://simulated', serviceName: 'app', ...options });
  let hasEnded = false;
  const played = script(app, world).finally(() => (hasEnded = true));
  const running = world.scheduler.run(
    () => hasEnded || world.now > 1_200_000,
    (error) => expect.unreachable(String(error)),
  );
  await Promise.race([played, running]).finally(() => running);
  currentMessage.disable();
  expect(hasEnded).toBe(true);
}

const confirmChannels = ({ network }: World) =>
  [...network.links].flatMap((link) => [...link.clientChannels]).filter(({ mode }) => mode === 'confirm');

test('a consumer starts although its exchange is deleted between its declaration and the binding', () =>
  play({ startup: 'background' }, async (app, { host, scheduler }) => {
    const Placed = defineEvent<number>('placed', { exchange: 'orders' });
    const handled: unknown[] = [];
    const bind = host.bind.bind(host);
    host.bind = (...given) => {
      host.bind = bind;
      host.exchanges.delete('orders');
      bind(...given);
    };
    await app.boot([
      { kind: 'event', label: 'bill', source: Placed, invoke: ({ payload }) => handled.push(payload) },
    ]);
    await scheduler.sleep(15_000);
    expect(app.runtime.monitor.status().status).toBe('up');

    await app.runtime.publisher.emit(Placed, 1);
    await scheduler.sleep(1000);

    expect(handled).toEqual([1]);
  }));

test('calls whose confirms are lost give back their room in the buffer, and a running call keeps its channel', () =>
  play({ publisher: { maxBuffered: 4 } }, async (app, world) => {
    const { rpc } = app.runtime;
    await app.boot([
      { ...echo, invoke: ({ payload }) => app.appClock.sleep(payload as number).then(() => payload) },
    ]);
    await rpc.call(Echo, 1);
    await world.scheduler.sleep(1000);
    for (const channel of confirmChannels(world)) channel.losesConfirms = true;

    expect(await Promise.all([20_000, 1, 2, 3].map((ms) => rpc.call(Echo, ms)))).toEqual([20_000, 1, 2, 3]);
    await world.scheduler.sleep(10_000);

    expect(app.runtime.load.buffered).toBe(0);
  }));

test('replies go on when the confirm of the first one is lost', () =>
  play({}, async (app, world) => {
    await app.boot([echo]);
    const publish = world.host.publish.bind(world.host);
    world.host.publish = (message) => {
      if (message.routingKey === 'echo') return publish(message);
      world.host.publish = publish;
      confirmChannels(world).at(-1)!.losesConfirms = true;
      return publish(message);
    };

    expect(await app.runtime.rpc.call(Echo, 1)).toBe(1);
    expect(await app.runtime.rpc.call(Echo, 2)).toBe(2);
  }));

test('a shutdown while a publish waits for its channel leaves no timer', () =>
  play({ shutdownTimeoutMs: 0 }, async (app, { network, scheduler }) => {
    await app.boot([]);
    for (const link of network.linksOf(app)) if (link.request.role === 'publishing') link.stall('up');
    const failure = app.runtime.publisher.send('jobs', 1).then(undefined, (error: unknown) => error);

    await app.runtime.close();
    await scheduler.sleep(1);

    expect(await failure).toMatchObject({ code: 'CLOSED' });
    expect([...app.clock.pending].filter(({ keepsProcess }) => keepsProcess)).toEqual([]);
  }));

test('a transaction that waits out an outage ends with the shutdown', () =>
  play({}, async (app, { network, scheduler }) => {
    await app.boot([]);
    network.outages++;
    for (const link of network.links) link.reset();
    await scheduler.sleep(1000);
    let failure: unknown;
    app.runtime.publisher
      .transaction((tx) => tx.send('jobs', 1))
      .catch((error: unknown) => (failure = error));
    await scheduler.sleep(10);

    await app.runtime.close();
    await scheduler.sleep(1);

    expect(failure).toMatchObject({ code: 'CLOSED', maybeDelivered: false });
    expect([...app.clock.pending].filter(({ keepsProcess }) => keepsProcess)).toEqual([]);
  }));

const consumer = (options: object, handle: (payload: number) => unknown): DiscoveredHandler => ({
  kind: 'consumer',
  label: 'jobs',
  source: { queue: 'jobs', ...options },
  invoke: ({ payload }) => handle(payload as number),
});

test('a waiting retry returns through the republishExchange to a queue that was deleted and created again', () =>
  play({}, async (app, { host, scheduler }) => {
    const seen: number[] = [];
    const options = { republishExchange: 'copies', retry: { delaysMs: [5000] } };
    await app.boot([consumer(options, (job) => seen.push(job) === 1 && Outcome.republish())]);
    await app.runtime.publisher.send('jobs', 1);
    await scheduler.sleep(1000);

    host.discard('jobs', 'operator');
    await scheduler.sleep(10_000);

    expect(seen).toEqual([1, 1]);
  }));

/** Parks the first of eight jobs with one key, and stops their consumer. Gives the jobs that it handles. */
async function stoppedInOrder(app: Instance, options: object = {}): Promise<number[]> {
  const seen: number[] = [];
  const handle = async (job: number) => {
    await app.appClock.sleep(1000);
    return seen.push(job) === 1 && Outcome.poison('bad');
  };
  await app.boot([consumer({ orderBy: () => 'one key', ...options }, handle)]);
  for (let job = 0; job < 8; job++) await app.runtime.publisher.send('jobs', job);
  await app.runtime.consumers.stop('jobs');
  return seen;
}

test('a replay by another service keeps the order of the messages that went back to a paused quorum queue', () =>
  play({}, async (app, world) => {
    const seen = await stoppedInOrder(app);
    const other = new Instance(world, 'b1', { url: 'amqp://simulated', serviceName: 'other' });
    await other.boot([]);

    expect(await other.runtime.poison.replay('jobs')).toMatchObject({ count: 1 });
    await app.runtime.consumers.resume('jobs');
    await world.scheduler.sleep(20_000);

    expect(seen).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 0]);
  }));

test('a replay takes nothing from an ordered quorum queue, whose next lost channel would then mix the order', () =>
  play({}, async (app, { network, scheduler }) => {
    const { consumers, poison } = app.runtime;
    const seen = await stoppedInOrder(app, { concurrency: 1, prefetch: 2 });

    await expect(poison.replay('jobs')).rejects.toThrow('has a backlog and no consumer');
    expect(await poison.replay('jobs', { maxDepth: 100 })).toMatchObject({ count: 1 });
    await consumers.resume('jobs');
    await scheduler.sleep(500);
    for (const link of network.linksOf(app)) link.reset();
    await scheduler.sleep(30_000);

    expect([[...new Set(seen)], seen.at(-1)]).toEqual([[0, 1, 2, 3, 4, 5, 6, 7], 0]);
  }));

test('a consumer that attaches during a replay gets the oldest message of its ordered classic queue first', () =>
  play({}, async (app, { host, scheduler }) => {
    const { consumers, poison } = app.runtime;
    const seen = await stoppedInOrder(app, { queueOptions: { type: 'classic' } });
    const get = vi.spyOn(host.queues.get('jobs')!, 'get');

    const replayed = poison.replay('jobs');
    await scheduler.sleep(1000);
    await consumers.resume('jobs');
    expect(await replayed).toMatchObject({ count: 1 });
    await scheduler.sleep(20_000);

    expect(get).not.toHaveBeenCalled();
    expect(seen).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 0]);
  }));

test('a queue that is deleted while a replay asks for its arguments comes back with its own type', () =>
  play({}, async (app, { host, scheduler }) => {
    await app.boot([consumer({ queueOptions: { type: 'classic' } }, () => {})]);
    const deleted = host.queues.get('jobs');
    const declareQueue = host.declareQueue.bind(host);
    host.declareQueue = (spec, connection) => {
      if (spec.name !== 'jobs') return declareQueue(spec, connection);
      host.declareQueue = declareQueue;
      host.discard('jobs', 'operator');
      return declareQueue(spec, connection);
    };

    await app.runtime.poison.replay('jobs');
    await scheduler.sleep(10_000);

    expect(host.queues.get('jobs')).not.toBe(deleted);
    expect(host.queues.get('jobs')?.rules.type).toBe('classic');
    expect(app.runtime.monitor.status().status).toBe('up');
  }));

test('a slow replay ends with the shutdown', () =>
  play({}, async (app, { scheduler }) => {
    await app.boot([consumer({}, () => Outcome.poison('bad'))]);
    for (const job of [1, 2]) await app.runtime.publisher.send('jobs', job);
    await scheduler.sleep(1000);
    let failure: unknown;
    app.runtime.poison.replay('jobs', { ratePerSecond: 0.01 }).catch((error: unknown) => (failure = error));
    await scheduler.sleep(1000);

    await app.runtime.close();
    await scheduler.sleep(1);

    expect(failure).toBeInstanceOf(RabbitError);
    expect([...app.clock.pending].filter(({ keepsProcess }) => keepsProcess)).toEqual([]);
  }));

/** Runs a paused consumer whose queue is full, under an `expires` policy. Gives the jobs that it handles. */
async function pausedAndFull(app: Instance, { host }: World): Promise<number[]> {
  const seen: number[] = [];
  host.policies.push(
    { appliesTo: (name) => name === 'jobs', rules: { maxLength: 1, rejectsWhenFull: true } },
    { appliesTo: (name) => name.startsWith('jobs.wait.'), expiresMs: 30_000 },
  );
  await app.boot([consumer({ retry: { delaysMs: [1000] } }, (job) => void seen.push(job))]);
  await app.runtime.consumers.stop('jobs');
  for (const job of [1, 2]) await app.runtime.publisher.send('jobs', job);
  return seen;
}

/** Puts a job that no running app knows of into the wait queue. The job states no due time, so no mover takes it. */
function leaveInWait({ host }: World, job: number): void {
  const [wait] = waitRoute('jobs', 1000, { owner: 'a test', mode: 'assert', via: '' }).needs;
  const { name } = host.declareQueue((wait as QueueDeclaration).spec, {});
  const properties = { contentType: 'application/json' };
  host.publish({ exchange: '', routingKey: name, body: Buffer.from(String(job)), properties });
}

test.each([
  ['for a moment', 5000],
  ['for longer than the broker takes for two tries', 500_000],
])('a wait queue outlives a message that its work queue refuses %s, and then expires', (_, fullMs) =>
  play({}, async (app, world) => {
    const { host, scheduler } = world;
    const seen = await pausedAndFull(app, world);
    await scheduler.sleep(2000);
    await app.runtime.publisher.send('jobs', 3, { delayMs: 100 });
    const wait = host.queues.get('jobs.wait.100')!;
    // The mover misses the message, as it does when its get arrives just after the due time.
    wait.get = () => undefined;
    await scheduler.sleep(fullMs);
    expect(host.recordOf(wait.name)?.undelivered.size).toBe(1);

    await app.runtime.consumers.resume('jobs');
    await scheduler.sleep(180_000);
    expect(host.queues.get(wait.name)).toBe(wait);
    expect(seen).toEqual([1, 2, 3]);

    await scheduler.sleep(300_000);
    expect(host.queues.has(wait.name)).toBe(false);
  }),
);

test('a paused consumer keeps a wait queue with a refused message that an earlier process left', () =>
  play({}, async (app, world) => {
    const seen = await pausedAndFull(app, world);
    leaveInWait(world, 3);
    await world.scheduler.sleep(100_000);
    expect(world.host.recordOf('jobs.wait.1000')?.undelivered.size).toBe(1);

    await app.runtime.consumers.resume('jobs');
    await world.scheduler.sleep(180_000);

    expect(seen).toEqual([1, 2, 3]);
  }));

test('fair turns go on after a consumer timeout closes the channel while the deferred queues attach', () =>
  play({}, async (app, { host, scheduler }) => {
    const consume = host.consume.bind(host);
    let tries = 0;
    host.consume = (queue, ...rest) => {
      // The first consumer only tries the permission, on a channel of its own.
      if (queue.name !== 'jobs.deferred.0' || ++tries !== 2) return consume(queue, ...rest);
      throw preconditionFailed('delivery acknowledgement on channel 1 timed out');
    };

    await app.boot([consumer({ fairBy: () => 'one key' }, () => {})]);
    await scheduler.sleep(10_000);

    expect(tries).toBeGreaterThan(2);
    expect(host.queues.get('jobs.deferred.0')?.consumerCount).toBe(1);
  }));

test.each([0, 1, 2, 3, 4])(
  'a pause %i microtasks after the broker has accepted a consumer cancels it',
  (ticks) =>
    play({}, async (app, { host, network, scheduler }) => {
      const { consumers, publisher } = app.runtime;
      await app.boot([consumer({}, () => app.appClock.sleep(5000))]);
      await consumers.pause('jobs');
      for (const job of [1, 2]) await publisher.send('jobs', job);
      const [{ clientChannels }] = [...network.links].filter(
        ({ request }) => request.role === 'consuming',
      ) as [Link];
      const add = clientChannels.add.bind(clientChannels);
      clientChannels.add = (channel) => {
        const consume = channel.consume.bind(channel);
        channel.consume = async (request) => {
          const tag = await consume(request);
          // A running handler keeps the channel open, so only a cancel can end the deliveries.
          await scheduler.sleep(100);
          let later = Promise.resolve();
          for (let tick = 0; tick < ticks; tick++) later = later.then();
          void later.then(() => consumers.pause('jobs'));
          return tag;
        };
        return add(channel);
      };

      await consumers.resume('jobs');
      await scheduler.sleep(1000);

      expect(host.recordOf('jobs')?.held.size).toBeGreaterThan(0);
      expect(host.queues.get('jobs')?.consumers.length).toBe(0);
    }),
);
