import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Consumer, MessageContext, type Outcome } from 'nestjs-warren';
import { PLANNED_EXIT_CODE } from '../rig/settings.js';
import { record } from './contracts.js';
import { begin, bootWorker, work } from './work.js';
import { type Payload, QUEUES } from './workload.js';

/** With a port that is taken, this worker dies just after boot, as a web app does. */
const takenPort = process.argv[3];

class Handlers {
  @Consumer({ queue: QUEUES.restart })
  async restart(payload: Payload, ctx: MessageContext): Promise<Outcome> {
    begin('restart', payload, ctx);
    if (takenPort) await sleep(500);
    return work(payload, ctx);
  }
}

await bootWorker([Handlers]);
if (takenPort) {
  createServer()
    .on('error', () => process.exit(PLANNED_EXIT_CODE))
    .listen(Number(takenPort), '127.0.0.1');
} else record({ is: 'ready' });
