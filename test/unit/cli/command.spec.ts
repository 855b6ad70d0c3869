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
  return { broker, handled, clock, poison };
}

test('a slow replay from a poison queue of another name shows its progress', async () => {
  const { broker, handled, poison } = await setUp(numbered(8));

  const { code, stderr } = await poison('replay', ['--rate', '2']);
  await broker.idle();

  expect(code).toBe(0);
  expect(stderr).toMatch(/^\d of 8 messages read$/m);
  expect(handled).toEqual(numbered(8));
});

test('a rate spaces the messages', async () => {
  const { clock, poison } = await setUp(numbered(6));
  const start = clock.elapsed();

  expect((await poison('replay', ['--rate', '10'])).code).toBe(0);

  expect(clock.elapsed() - start).toBeGreaterThanOrEqual(490);
});

const LINES = '{"properties":{"messageId":"é"},"body":"<meta charset=latin1>"}\n\n{"body":"注😀"}\n';
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

test.each([
  ['UTF-8', LINES],
  ['a byte-order mark', `\ufeff${LINES}`],
  ['CRLF', LINES.replaceAll('\n', '\r\n')],
  ['CR', LINES.replaceAll('\n', '\r')],
  ['no last line break', LINES.trim()],
  ['UTF-16LE', utf16(`\ufeff${LINES}`)],
  ['UTF-16BE', utf16(`\ufeff${LINES}`).swap16()],
])('import reads the same messages from a file with %s', async (_, content) => {
  const { poison } = await setUp([]);

  expect((await poison('import', [], content)).code).toBe(0);

  expect((await poison('show', ['--json'])).json().messages).toMatchObject([
    { messageId: 'é', body: '<meta charset=latin1>' },
    { body: '注😀' },
  ]);
});

test.each([
  ['Latin-1', Buffer.from(LINES, 'latin1'), 'not valid UTF-8'],
  ['UTF-16 without a mark', utf16('{"body":"a"}'), 'UTF-16 without a byte-order mark'],
])('import and edit refuse a file in %s, and name the cause', async (_, content, cause) => {
  const { poison } = await setUp(['a']);

  const [imported, edited] = [
    await poison('import', [], content),
    await poison('edit', ['--body', '-'], content),
  ];

  expect(imported).toMatchObject({ code: 1, stderr: expect.stringMatching(`Line 1 .*${cause}`) });
  expect(edited).toMatchObject({ code: 1, stderr: expect.stringContaining(cause) });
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
