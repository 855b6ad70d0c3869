import { type MessageContext, Outcome } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { Workers } from '../../fixtures/two-workers.js';
import { rawClient, testVhost, until } from '../../support/index.js';
import { proxiedApp, watchedApp } from '../../support/watched-app.js';

test('a verdict from before a cut is dropped, and settles no other message', async () => {
  const { app, consumers, publisher, reconnect, seen, wire } = await proxiedApp();
  const runs: { job: string; ctx: MessageContext; end: (outcome: Outcome) => void }[] = [];
  await consumers.subscribe('jobs', (job: string, ctx) => new Promise((end) => runs.push({ job, ctx, end })));
  await Promise.all(['a', 'b'].map((job) => publisher.send('jobs', job)));
  await until(() => runs.length === 2);

  await reconnect();
  await until(() => runs.length === 4);
  expect(runs.map(({ ctx }) => ctx.signal.aborted)).toEqual([true, true, false, false]);
  runs[0]!.end(Outcome.ack());
  runs[1]!.end(Outcome.poison());
  await publisher.send('jobs', 'c');
  await until(() => runs.length === 5);

  expect(wire.sent.filter(({ method }) => method === 'basic.ack')).toEqual([]);
  await reconnect();
  await expect
    .poll(() =>
      runs
        .slice(5)
        .map(({ job }) => job)
        .sort(),
    )
    .toEqual(['a', 'b', 'c']);
  expect([...seen('poisoned'), ...seen('channel-error')]).toEqual([]);
  for (const { end } of runs) end(Outcome.ack());
  await app.close();
  expect(await (await rawClient()).depth('jobs')).toBe(0);
});

test.each([
  ['invoices', 'billing', 'invoice.due'],
  ['emails', '', 'emails'],
])('the deleted queue %s comes back with its bindings and consumer', async (queue, exchange, key) => {
  const { app, monitor, health, notices, publisher, seen } = await watchedApp({}, [Workers]);
  let meanwhile: unknown;
  monitor.notices$.subscribe(({ type }) => type === 'consumer-cancelled' && (meanwhile = health()));

  await (await rawClient()).deleteQueue(queue);
  await until(() => seen('consumer-started').length === 1);
  await publisher.publish(exchange, key, 'again');

  await expect.poll(() => app.get(Workers).handled).toEqual(['again']);
  expect(meanwhile).toMatchObject({ status: 'down', message: expect.stringContaining(`"${queue}"`) });
  expect(health().status).toBe('up');
  expect(notices).toMatchObject(
    ['consumer-cancelled', 'consumer-stopped', 'consumer-started'].map((type) => ({ type, queue })),
  );
});

test('a consumer that comes back while its queue is still being deleted reports only the cancellation', async () => {
  const { seen } = await watchedApp({ recovery: { initialMs: 1, maxMs: 1 } }, [Workers]);
  const raw = await rawClient();

  for (let deletions = 1; deletions <= 5; deletions++) {
    await raw.deleteQueue('emails');
    await until(() => seen('consumer-started').length >= deletions);
  }

  expect(seen('channel-error')).toEqual([]);
});

test('a channel that the broker closes under a running handler is replaced alone', async () => {
  const { consumers, proxy, publisher, seen } = await proxiedApp();
  const signals: Record<string, AbortSignal[]> = { slow: [], quick: [], bystander: [] };
  let release = () => {};
  const released = new Promise<void>((resolve) => (release = resolve));
  const handle = (job: string, { signal }: MessageContext) => {
    signals[job]!.push(signal);
    return job === 'quick' ? undefined : released;
  };
  for (const queue of ['jobs', 'other']) await consumers.subscribe(queue, handle);
  await Promise.all([publisher.send('jobs', 'slow'), publisher.send('other', 'bystander')]);
  await until(() => signals.slow!.length + signals.bystander!.length === 2);

  // The next ack gets a delivery tag that the broker never gave out.
  proxy.tap = (chunk) => {
    const at = chunk.indexOf(Buffer.from([0, 0, 0, 13, 0, 60, 0, 80]));
    if (at < 0) return;
    chunk.writeBigUInt64BE(999n, at + 8);
    proxy.tap = undefined;
  };
  await publisher.send('jobs', 'quick');
  await until(() => signals.slow!.length === 2);

  expect([...signals.slow!, ...signals.bystander!].map(({ aborted }) => aborted)).toEqual([
    true,
    false,
    false,
  ]);
  expect(seen('channel-error')).toMatchObject([{ queue: 'jobs', error: { code: 'PRECONDITION_FAILED' } }]);
  expect(seen('disconnected')).toEqual([]);
  release();
});

test('a consumer that the broker refuses keeps trying, and its neighbours notice nothing', async () => {
  const vhost = await testVhost();
  const user = await vhost.addUser();
  const { app, publisher, seen, health } = await watchedApp({ url: user.url }, [Workers]);
  const raw = await rawClient();

  await vhost.setPermissions(user.username, { read: '^(?!emails$)' });
  await raw.deleteQueue('emails');
  await until(() => seen('channel-error').length > 0);
  await publisher.send('invoices', 'meanwhile');
  await until(() => app.get(Workers).handled.includes('meanwhile'));
  expect(seen('channel-error')[0]).toMatchObject({
    role: 'consuming',
    queue: 'emails',
    error: { code: 'ACCESS_REFUSED' },
  });
  expect(health().status).toBe('down');

  await vhost.setPermissions(user.username);
  await publisher.send('emails', 'afterwards');
  await until(() => app.get(Workers).handled.includes('afterwards'));
  expect(seen('consumer-stopped').map(({ queue }) => queue)).toEqual(['emails']);
  expect(seen('disconnected')).toEqual([]);
});

test.each(['consuming', 'publishing'] as const)(
  'losing the %s connection leaves the other alone',
  async (role) => {
    const { app, publisher, seen, wire } = await proxiedApp({}, [Workers]);

    wire.cut(role);
    await until(() => seen('recovered').length === 1);
    await publisher.send('emails', 'again');

    await expect.poll(() => app.get(Workers).handled).toEqual(['again']);
    expect(seen('disconnected')).toMatchObject([{ role }]);
    expect(seen('consumer-stopped')).toHaveLength(role === 'consuming' ? 2 : 0);
  },
);

test('a queue that was recreated with other arguments takes down only its own consumer', async () => {
  const recovery = { initialMs: 50, maxMs: 400, jitter: false };
  const { app, health, proxy, publisher, whenUp, wire } = await proxiedApp({ recovery }, [Workers]);
  const raw = await rawClient();
  proxy.refuse();
  await raw.deleteQueue('invoices');
  await raw.declareQueue('invoices', { maxLength: 5 });
  await proxy.resume();

  await publisher.send('emails', 'unharmed');
  await until(() => app.get(Workers).handled.includes('unharmed'));
  await expect
    .poll(() => health().consumers)
    .toMatchObject([
      { queue: 'invoices', state: 'down', error: expect.stringContaining('x-max-length') },
      { queue: 'emails', state: 'consuming' },
    ]);

  // Eight tries without a pause would take a few milliseconds; a busy machine only makes them slower.
  const tries = () => wire.sent.filter(({ text }) => text.includes('x-max-length')).length;
  const [before, since] = [tries(), performance.now()];
  await until(() => tries() >= before + 8);
  expect(performance.now() - since).toBeGreaterThan(400);
  expect(app.logs.matching(/Workers.invoice is not consuming.*x-max-length/)).toHaveLength(1);

  await raw.deleteQueue('invoices');
  await whenUp();
  await publisher.publish('billing', 'invoice.due', 'mended');
  await until(() => app.get(Workers).handled.includes('mended'));
});
