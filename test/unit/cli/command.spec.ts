import { Outcome } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';
import { numbered } from '../../support/parking.js';
import { SleeplessClock } from '../../support/sleepless-clock.js';
import { warren } from '../../support/warren.js';

/** Parks a message for each id in `parked`, on the in-memory broker. Its handler then works again. */
async function setUp(ids: string[]) {
  const { broker, consumers } = await boot();
  const handled: string[] = [];
  let isBroken = true;
  await consumers.subscribe({ queue: 'jobs', concurrency: 1, poison: { queue: 'parked' } }, (id: string) =>
    isBroken ? Outcome.poison('broken') : void handled.push(id),
  );
  for (const id of ids) await broker.deliver('jobs', id);
  isBroken = false;
  const clock = new SleeplessClock();
  const setup = {
    env: { RABBITMQ_URL: 'amqp://in-memory/default' },
    transport: broker.environment.transport,
    clock,
  };
  const poison = (verb: string, args: string[] = [], input?: string | Buffer) =>
    warren(['poison', verb, 'jobs', '--poison-queue', 'parked', ...args], { ...setup, input });
  return { broker, handled, poison };
}

test('a slow replay from a poison queue of another name shows its progress', async () => {
  const { broker, handled, poison } = await setUp(numbered(8));

  const { code, stderr } = await poison('replay', ['--rate', '2']);
  await broker.idle();

  expect(code).toBe(0);
  expect(stderr).toMatch(/^\d of 8 messages read$/m);
  expect(handled).toEqual(numbered(8));
});

test('--url comes before its variable, whose value the help does not show', async () => {
  const env = { RABBITMQ_URL: 'amqp://ada:hunter2@in-memory' };

  const help = await warren(['poison', 'list', '--help'], { env });
  const blank = await warren(['poison', 'list', 'jobs', '--url', ' '], {
    env,
    transport: (await boot()).broker.environment.transport,
  });

  expect(help).toMatchObject({ code: 0, stdout: expect.stringMatching(/\(env:\s+RABBITMQ_URL\)/) });
  expect(help.stdout).not.toContain('hunter2');
  expect(blank).toMatchObject({ code: 2, stderr: expect.stringContaining('no broker is named') });
});

test.each([
  [['poison', 'list', 'jobs'], 'give --url, or set RABBITMQ_URL'],
  [['poison', 'replay', 'jobs', '--since', '2026-03-01T14:30'], 'a time with its zone'],
  [['poison', 'replay', 'jobs', '--limit', '0'], 'at least 1'],
])('warren %j is a usage error', async (args, words) => {
  const result = await warren(args, { env: { RABBITMQ_URL: undefined } });

  expect(result).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining(words) });
});

test('without a way to list queues, the dashboard says what to give', async () => {
  const env = { RABBITMQ_URL: 'amqp://in-memory', RABBITMQ_MANAGEMENT_URL: '' };

  expect(await warren(['dashboard'], { env })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--management-url'),
  });
});
