import { RabbitMonitor } from 'nestjs-warren';
import { bootService, record } from './service.js';

const monitor = (await bootService('shop', { relays: true })).get(RabbitMonitor);

let wasLeading: boolean | undefined;
setInterval(() => {
  const isLeading = monitor.health().rabbitmq.outbox?.relay === 'leading';
  if (isLeading !== wasLeading) record({ is: 'leading', isLeading });
  wasLeading = isLeading;
}, 50);
record({ is: 'ready' });
