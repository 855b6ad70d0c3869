import type { World } from '../../world.js';
import type { Service } from '../service.js';
import { ANSWER_MS, CHECKOUT_MS } from '../store/client.js';

const LOOK_MS = 2000;
/** A statement that was sent before a change can take this long to end. */
const STATEMENT_MS = CHECKOUT_MS + ANSWER_MS;

/** A handler's longest sleep, or pause before a retry, in which it does not ask the database. */
const HANDLER_MS = 8000;

/** The relay and the inbox must report a database that they cannot use, and nobody may blame one that works. */
export function watchDatabaseHealth(world: World, service: Service): void {
  const { instance, client, options } = service;
  const { name, runtime } = instance;
  const { troubles } = client.server;
  const leaseMs = typeof options.relay === 'object' ? options.relay.leaseMs! : undefined;
  const fail = (text: string): void => world.fail('health tells the truth', `${name} ${text}`, name);

  const hasInbox = (wanted: string): boolean =>
    runtime.planned.queues.some(({ queue, handlers }) => queue === wanted && handlers[0]?.settings.inbox);

  let holdingMs = 0;
  let last = { database: '', at: 0, changes: 0, forMs: 0 };
  instance.appClock.every(LOOK_MS, () => {
    const { status, connections, consumers, outbox } = runtime.monitor.status();
    const isBroken = troubles.outages + troubles.readOnly > 0 || client.isSilenced;
    // The relay leaves the database alone while the broker is away.
    const isWatched = instance.state === 'running' && !Object.values(connections).includes('down');
    const database = !isWatched || troubles.slowMs > 0 ? '' : isBroken ? 'broken' : 'sound';
    // After a freeze, timers run before the answers that have arrived meanwhile are read.
    const hasThawed = world.now - last.at > LOOK_MS + 2;
    const isSame = database === last.database && troubles.changes === last.changes && !hasThawed;
    last = { database, at: world.now, changes: troubles.changes, forMs: isSame ? last.forMs + LOOK_MS : 0 };

    const hasLagged = ['database slow', 'database silent', 'database partition'].some((fault) =>
      world.struck.has(fault),
    );
    const noticeMs = 2 * LOOK_MS + (hasLagged ? STATEMENT_MS : 0);
    if (database === 'broken' && leaseMs && last.forMs > leaseMs + noticeMs && status === 'up')
      fail(`is up, though its database has been unusable for ${last.forMs} ms`);
    const holds = (queue: string): boolean =>
      [...(world.host.recordOf(queue)?.held ?? [])].some(
        ({ holder }) => holder?.instance === instance && holder.isSound,
      );
    const silent = consumers.find(
      ({ queue, state }) => state === 'consuming' && hasInbox(queue) && holds(queue),
    );
    holdingMs = database === 'broken' && isSame && silent ? holdingMs + LOOK_MS : 0;
    if (holdingMs > noticeMs + HANDLER_MS)
      fail(
        `has held messages of ${silent?.queue} for ${holdingMs} ms of an outage, and its consumer is not down`,
      );
    const blame = outbox?.error ?? consumers.find(({ error }) => error?.includes('its database'))?.error;
    // The app's own transactions can keep the whole pool for as long as they like.
    if (database === 'sound' && blame && last.forMs > noticeMs && !client.wasExhaustedWithin(STATEMENT_MS))
      fail(`says "${blame}", though its database has worked for ${last.forMs} ms`);
  });
}
