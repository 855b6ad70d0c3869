import { Consumers } from 'nestjs-warren';
import { expect, inject, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { ManagementApi } from '../../../lib/operations/status/management-api.js';
import { ManagementStatus } from '../../../lib/operations/status/management-status.js';
import { waitRoute } from '../../../lib/broker/topology/side-queues.js';
import { bootApp, management, rawClient, sharedBroker, testVhost, until } from '../../support/index.js';
import { numbered, park, UNLIMITED_QUORUM } from '../../support/parking.js';
import { warren } from '../../support/warren.js';

async function statusAs(username: string, password: string) {
  const address = { url: sharedBroker().managementUrl!, vhost: (await testVhost()).name, username, password };
  return new ManagementStatus(new ManagementApi(address, new Clock()));
}

test('the status counts held messages, and names each policy that can drop messages', async () => {
  const [raw, vhost] = [await rawClient(), await testVhost()];
  await vhost.setPolicy('tidy', '^tidied', { expires: 3_600_000, 'message-ttl': 3_600_000 });
  await vhost.setPolicy('short', '^short$', { 'max-length': 10, 'delivery-limit': 3 });
  await vhost.setPolicy('safe', '^safe$', {
    'max-length': 10,
    'delivery-limit': 3,
    'dead-letter-exchange': 'dead',
  });
  await vhost.setPolicy('spill', '^jobs\\.wait', { overflow: 'drop-head' });
  const cap = { pattern: '^short$', definition: { 'max-length-bytes': 5000 }, 'apply-to': 'queues' };
  await management('PUT', `operator-policies/${vhost.path}/cap`, cap);
  for (const name of ['jobs', 'jobs.poison', 'tidied', 'tidied.poison', 'short', 'safe', 'idle'])
    await raw.declareQueue(name, { arguments: UNLIMITED_QUORUM });
  const [wait] = waitRoute('jobs', 600_000, { owner: '', mode: 'assert', via: '' }).needs;
  await raw.declareQueue('jobs.wait.600000', { arguments: wait!.spec.arguments });
  await Promise.all([raw.send('jobs.wait.600000', 1), raw.send('idle', 1), park(raw, numbered(3))]);
  await (await raw.channel()).consume('jobs.poison', () => {});
  const source = await statusAs('guest', 'guest');

  await expect
    .poll(
      async () => (await source.read()).findings.map((f) => `${f.on} ${f.kind} ${f.policy ?? '-'}`).sort(),
      {
        timeout: 60_000,
        interval: 500,
      },
    )
    .toEqual([
      'idle no-consumer -',
      'jobs.poison parked -',
      'jobs.wait.600000 dead-lettering spill',
      'short delivery-limit short',
      'short length-limit cap',
      'short length-limit short',
      'tidied expires tidy',
      'tidied message-ttl tidy',
      'tidied.poison expires tidy',
      'tidied.poison message-ttl tidy',
    ]);

  const { queues, needsAttention } = await until(async () => {
    const status = await source.read();
    return status.queues[0]?.waiting === 1 && status.queues[0].parked === 3 && status;
  });
  expect(needsAttention).toBe(true);
  expect(queues.map(({ name, severity }) => `${name} ${severity}`)).toEqual([
    'jobs critical',
    'idle critical',
    'short critical',
    'tidied critical',
    'safe ok',
  ]);
});

test("a policy's overflow overrides a quorum queue's argument, as the status assumes", async () => {
  const raw = await rawClient();
  await (await testVhost()).setPolicy('spill', '^full$', { overflow: 'drop-head' });
  const table = { ...UNLIMITED_QUORUM, 'x-max-length': 1, 'x-overflow': 'reject-publish' };
  await raw.declareQueue('full', { arguments: table });

  for (const n of [1, 2, 3, 4, 5]) await raw.send('full', n);

  expect((await raw.take('full')).json()).toBe(5);
});

test('an account without a management tag is told what it needs, and with the least one it gets the status', async () => {
  const { username, password } = await (
    await testVhost()
  ).addUser({ configure: '^$', write: '^$', read: '^$' });
  await (await rawClient()).declareQueue('jobs');
  const source = await statusAs(username, password);

  await expect(source.read()).rejects.toMatchObject({
    code: 'ACCESS_REFUSED',
    message: expect.stringContaining('"monitoring" tag'),
  });
  await management('PUT', `users/${username}`, { password, tags: 'management' });

  expect((await source.read()).queues).toMatchObject([{ name: 'jobs' }]);
});

test('a length limit is found when the overflow that should spare the queue does not take effect', async () => {
  const [raw, vhost] = [await rawClient(), await testVhost()];
  await vhost.setPolicy('dlx', '^(quorum|classic)$', { 'max-length': 1, overflow: 'reject-publish-dlx' });
  await vhost.setPolicy('rejecting', '^overruled$', { 'max-length': 1, overflow: 'reject-publish' });
  const spill = { pattern: '^overruled$', definition: { overflow: 'drop-head' }, 'apply-to': 'queues' };
  // An operator policy of RabbitMQ 3.10 cannot set the overflow.
  const canOverrule = !inject('broker').version.startsWith('3.10.');
  if (canOverrule) await management('PUT', `operator-policies/${vhost.path}/spill`, spill);
  await raw.declareQueue('classic');
  for (const name of canOverrule ? ['quorum', 'overruled'] : ['quorum']) {
    await raw.declareQueue(name, { arguments: UNLIMITED_QUORUM });
    for (const n of [1, 2, 3, 4]) await raw.send(name, n);
    expect((await raw.take(name)).json()).toBe(4);
  }
  const source = await statusAs('guest', 'guest');
  const remedy = expect.stringContaining('reject-publish in the operator policy "spill"');

  await expect
    .poll(async () => (await source.read()).findings, { timeout: 60_000, interval: 500 })
    .toMatchObject([
      ...(canOverrule ? [{ on: 'overruled', remedy }] : []),
      { on: 'quorum', kind: 'length-limit', problem: expect.stringContaining('ignores the overflow') },
    ]);
});

test('a poison queue that is shared, or has a name of its own, stands under its work queues', async () => {
  const [app, raw] = [await bootApp(), await rawClient()];
  const poisonQueues = { jobs: 'all.poison', mails: 'all.poison', reports: 'graveyard' };
  for (const [queue, name] of Object.entries(poisonQueues)) {
    await raw.declareQueue(name, { arguments: UNLIMITED_QUORUM });
    await app.get(Consumers).subscribe({ queue, poison: { queue: name } }, () => {});
  }
  await Promise.all([park(raw, ['a', 'b'], {}, 'all.poison'), park(raw, ['c'], {}, 'graveyard')]);
  const status = async () =>
    (await warren(['status', '--json', '--management-url', sharedBroker().managementUrl!])).json();

  await expect
    .poll(async () => (await status()).problems, { timeout: 60_000, interval: 500 })
    .toMatchObject([
      { problem: '2 messages are parked in "all.poison".', queues: ['jobs', 'mails'] },
      { problem: '1 message is parked in "graveyard".', queues: ['reports'] },
    ]);
});
