import { Injectable } from '@nestjs/common';
import { Consumer, defineQueue, Publisher } from 'nestjs-warren';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { MessagingModule } from '../../fixtures/configuration/messaging.module.js';
import { bootApp, bootModule, projectRoot, rawClient, testVhost } from '../../support/index.js';

const Emails = defineQueue<string>('emails');
const folder = join(projectRoot, 'test/fixtures/configuration');
const fixture = (file: string) => readFileSync(join(folder, file), 'utf8');

@Injectable()
class Mailer {
  @Consumer(Emails, { name: 'mailer', concurrency: 50 })
  send() {
    throw new Error('no mail today');
  }
}

async function bootWith(variables: Record<string, string>) {
  const vhost = await testVhost();
  const { username, password } = await vhost.addUser({ password: `p: #'@/{ü}` });
  const environment = {
    RABBITMQ_OPTIONS_FILE: join(folder, 'rabbitmq.yaml'),
    RABBITMQ_HOSTS: new URL(vhost.url).host,
    RABBITMQ_USER: username,
    RABBITMQ_PASSWORD: password,
    RABBITMQ_VHOST: vhost.name,
    STAGE: 'staging',
    ...variables,
  };
  for (const [name, value] of Object.entries(environment)) vi.stubEnv(name, value);
  return bootModule({ imports: [MessagingModule], providers: [Mailer] });
}

afterEach(() => void vi.unstubAllEnvs());

test('options from YAML and the environment take effect', async () => {
  const app = await bootWith({
    MAILER_CONCURRENCY: '3',
    RETRY_DELAYS_MS: '130,5000',
    MAX_MESSAGE_BYTES: '100',
    REDACT_PAYLOAD: 'false',
  });
  const [publisher, raw] = [app.get(Publisher), await rawClient()];

  await publisher.send(Emails, 'hello');

  expect(await raw.take('failed')).toMatchObject({
    fields: { exchange: 'failures', routingKey: 'mail' },
    headers: { 'X-Original-Queue': 'staging.emails', 'X-Republish-Count': 2 },
  });
  expect(await raw.queueExists('staging.emails.wait.130')).toBe(true);
  expect(app.logs.matching(/mailer .*concurrency 3\b/)).toHaveLength(1);
  expect(app.logs.matching('Payload: hello')).toHaveLength(2);
  await expect(publisher.send(Emails, 'x'.repeat(101))).rejects.toMatchObject({ code: 'TOO_LARGE' });
});

test('wrong values from the environment are reported together, by option', async () => {
  await expect(bootWith({ MAILER_CONCURRENCY: 'many', REDACT_PAYLOAD: 'maybe' })).rejects.toThrow(
    /redactPayload must be true or false[^]*handlers.mailer.concurrency must be a whole number/,
  );
});

test('the docs show this module and list every option, and the file sets each that a file can', async () => {
  const page = readFileSync(join(projectRoot, 'docs/reference/configuration.md'), 'utf8');
  const refusal = await bootApp({ options: { startup: 'disabled', zzz: 1 } as object }).catch(String);
  const known = /the options are (.*)/.exec(refusal as string)![1]!.split(', ');
  const inFile = Object.keys(parse(fixture('rabbitmq.yaml')));

  expect(page).toContain(fixture('messaging.module.ts'));
  expect(known.filter((option) => !page.includes(`\`${option}\``))).toEqual([]);
  expect(new Set(known.filter((option) => !inFile.includes(option)))).toEqual(
    new Set(['url', 'connection', 'credentials', 'codecs', 'middleware', 'correlation']),
  );
});
