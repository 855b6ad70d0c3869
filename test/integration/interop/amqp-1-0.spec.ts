import { Consumer, type RabbitMiddleware } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/index.js';
import { recorder } from '../../support/recorder.js';

// The middleware of docs/guides/other-clients.md.
const STRING_STARTS: Record<string, number> = { '005377a1': 5, '005377b1': 8 };
const amqpStrings: RabbitMiddleware = {
  incoming(envelope) {
    const start = STRING_STARTS[envelope.body.toString('hex', 0, 4)];
    if (envelope.properties.type === 'amqp-1.0' && start) envelope.body = envelope.body.subarray(start);
  },
};

test('a middleware reads the string values of an AMQP 1.0 sender', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs', concurrency: 1 }));
  await bootApp({ providers: [Worker], options: { middleware: [amqpStrings] } });
  const raw = await rawClient();
  const long = 'x'.repeat(298);
  // RabbitMQ 4.2 delivers the strings that Qpid Proton sends in this form.
  const send = (head: string, text: string) =>
    raw.send('jobs', Buffer.concat([Buffer.from(head, 'hex'), Buffer.from(text)]), { type: 'amqp-1.0' });

  await send('005377a108', '{"id":1}');
  await send('005377b10000012c', `"${long}"`);

  await expect.poll(() => Worker.runs.map(({ payload }) => payload)).toEqual([{ id: 1 }, long]);
});
