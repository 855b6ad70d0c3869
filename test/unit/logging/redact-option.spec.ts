import { inspect } from 'node:util';
import { PoisonQueues, RabbitMonitor } from 'nestjs-warren';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { testLogs } from '../../support/logs.js';
import { boot } from '../../support/memory-app.js';
import { startTracing } from '../../support/telemetry.js';

const payment = { number: '4111111111111111', iban: 'SECRET', 'x-secretive': 'SECRET', sku: 'hay' };
const LEAK = /SECRET|41111/;

test.each([
  ['a list', ['iban', /^x-sec/]],
  ['text from configuration', 'iban, /^x-s{1,2}ec/i' as never],
])(
  'with the fields as %s, an error reaches no log, header, span, notice or view with its secrets',
  async (_, fields) => {
    const spans = startTracing();
    const options = { redact: { fields }, redactPayload: false };
    const { app, broker, consumers } = await boot({ options, imports: [RabbitTelemetryModule] });
    const notices: unknown[] = [];
    app.get(RabbitMonitor).notices$.subscribe((notice) => notices.push(notice));
    await consumers.subscribe({ queue: 'jobs', retry: { maxAttempts: 1 } }, (job) => {
      throw new Error(`declined ${JSON.stringify(job)}`, { cause: new Error(inspect(job)) });
    });

    await broker.deliver('jobs', payment);

    const poison = app.get(PoisonQueues);
    const [parked] = (await poison.show('jobs')).messages;
    const outputs = {
      log: testLogs().lines(),
      headers: parked!.properties.headers,
      spans: spans.all().map(({ status, events }) => [status, events]),
      notices,
      page: await poison.page('jobs'),
      causes: await poison.summarize('jobs'),
    };
    for (const output of Object.values(outputs)) {
      expect(JSON.stringify(output)).not.toMatch(LEAK);
      expect(JSON.stringify(output)).toContain('hay');
    }
    const lines: string[] = [];
    await poison.export('jobs', (line) => lines.push(line));
    expect(JSON.parse(JSON.parse(lines[0]!).body)).toEqual(payment);
  },
);

test('a validation error names fields, and not the keys that are data', async () => {
  const { app, broker, consumers } = await boot();
  const payload = z.strictObject({ line2: z.record(z.string(), z.array(z.number())) });
  await consumers.subscribe({ queue: 'jobs', payload }, () => {});

  await broker.deliver('jobs', { line2: { 'ada@example.com': ['x'] }, DE89370400440532013000: 1, extra: 1 });

  const [parked] = (await app.get(PoisonQueues).show('jobs')).messages;
  expect(parked!.error).toMatch(/line2\.\[masked\]\.0: .*keys: "\[masked\]", "extra"/);
});

test.each([[['']], [['/(/']], [[7]]])('the fields %j are refused at boot', async (fields) => {
  await expect(boot({ options: { redact: { fields: fields as never } } })).rejects.toThrow(
    'redact.fields[0] must be a name, or a pattern',
  );
});
