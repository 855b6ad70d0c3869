// Feeds publishAll from a generator, in a process of its own, and reports its memory along the way.
import 'reflect-metadata';
import { Publisher, type PublishItem, RabbitModule } from 'nestjs-warren';
import { orderMaker } from './contender.js';
import { boot } from './contenders/nest-app.js';
import { peakMib } from './peak-memory.js';

export interface MemoryMark {
  readonly messages: number;
  /** After a full collection. */
  readonly heapMib: number;
  readonly peakMib: number;
}

const [url = '', queue = '', count = ''] = process.argv.slice(2);
const total = Number(count);
const marks: MemoryMark[] = [];
const makeOrder = orderMaker(256);

function* orders(): Generator<PublishItem> {
  for (let messages = 1; messages <= total; messages++) {
    yield { exchange: '', routingKey: queue, payload: makeOrder(messages) };
    if (messages !== Math.ceil(total / 10) && messages !== total) continue;
    globalThis.gc?.();
    const heapMib = process.memoryUsage().heapUsed / 2 ** 20;
    marks.push({ messages, heapMib, peakMib: peakMib() });
  }
}

const app = await boot({ failsOnce: false }, { imports: [RabbitModule.forRoot({ url })] });
const { confirmed } = await app.get(Publisher).publishAll(orders());
await app.close();
if (confirmed !== total) throw new Error(`Only ${confirmed} of ${total} messages were confirmed`);
console.log(JSON.stringify(marks));
