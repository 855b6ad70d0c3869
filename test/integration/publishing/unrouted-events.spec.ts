import { defineEvent, Publisher } from 'nestjs-warren';
import { RabbitTelemetryModule } from 'nestjs-warren/telemetry';
import { expect, test } from 'vitest';
import { bootApp, rawClient } from '../../support/index.js';
import { startMetrics } from '../../support/telemetry.js';

const Placed = defineEvent<number>('order.placed', { exchange: 'orders' });
const Paid = defineEvent<number>('order.paid', { exchange: 'orders' });
const Shipped = defineEvent<number>('order.shipped', { exchange: 'orders' });

test.each([true, false])(
  'events that no queue takes are counted, with one warning each (confirms: %s)',
  async (confirms) => {
    const { meterProvider, sum } = await startMetrics();
    const imports = [RabbitTelemetryModule.forRoot({ meterProvider })];
    const app = await bootApp({ options: { publisher: { confirms } }, imports });
    const publisher = app.get(Publisher);
    const raw = await rawClient();
    await raw.declareExchange('orders');
    await raw.declareQueue('shipping');
    await raw.bind('shipping', 'orders', Shipped.name);

    await Promise.all(
      [1, 2, 3, 4].flatMap((id) => [publisher.emit(Placed, id), publisher.emit(Shipped, id)]),
    );
    await publisher.transaction((tx) => Promise.all([tx.emit(Paid, 1), tx.emit(Shipped, 5)]));

    const count = (name: string) =>
      sum('warren_messages_unrouted_total', { messaging_destination_name: `orders:${name}` });
    await expect
      .poll(() => Promise.all([Placed.name, Paid.name, Shipped.name].map(count)))
      .toEqual([4, 1, undefined]);
    expect(app.logs.lines('warn')).toEqual([
      expect.stringContaining('"order.placed", so nobody gets it'),
      expect.stringContaining('"order.paid", so nobody gets it'),
    ]);
    expect(await raw.depth('shipping')).toBe(5);
  },
);
