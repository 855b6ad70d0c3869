import 'reflect-metadata';
import { NestFactory } from '@nestjs/core';
import { RabbitMonitor } from 'nestjs-warren';
import { MailServer } from '../../../sample/mail/mail-server.js';
import { OrdersService } from '../../../sample/orders/orders.service.js';
import { ShopModule } from '../../../sample/shop.module.js';
import { onCommand, settings, tetherToRig, writeToJournal } from '../rig/app.js';
import { now } from '../rig/journal.js';
import { type Command, type Entry, orderOf } from './workload.js';

const record: (entry: Entry) => void = writeToJournal;

// The shop runs as it is, with no option changed.
process.env.RABBITMQ_URL = settings.urls[0];
process.env.DATABASE_URL = settings.databaseUrl;
tetherToRig();
const app = (await NestFactory.createApplicationContext(ShopModule)).enableShutdownHooks();
const [orders, monitor] = [app.get(OrdersService), app.get(RabbitMonitor)];

app.get(MailServer).accepted$.subscribe(({ id }) => record({ is: 'mailed', n: Number(id), at: now() }));
setInterval(() => record({ is: 'health', isUp: monitor.health().rabbitmq.status === 'up' }), 500).unref();
onCommand<Command>(({ n }) => {
  orders.place(orderOf(n)).then(
    () => record({ is: 'accepted', n, at: now() }),
    (error: unknown) => {
      record({ is: 'failed', n, at: now() });
      console.log(`Order ${n} failed: ${String(error)}`);
    },
  );
});
record({ is: 'ready' });
