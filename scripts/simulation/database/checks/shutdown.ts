import type { World } from '../../world.js';
import type { Service } from '../service.js';

/** The faults under which a shutdown can still reach the database in time. */
const GENTLE = new Set(['restart', 'rolling deploy', 'reset', 'outage', 'nacks', 'crash', 'alarm']);

/** For a process that has closed and is about to exit. */
export function checkLeftovers(world: World, { instance: { name }, client }: Service): void {
  const { server } = client;
  const fail = (what: string): void =>
    world.fail('clean shutdown', `${name} has closed, and left ${what}`, name);
  if ([...client.sessions].some(({ isOpen }) => isOpen)) fail('a transaction that can still commit');
  if (!world.hasOnlyMet(GENTLE) || client.wasExhaustedWithin(2000)) return;
  for (const [owner, { takenBy, expiresMs }] of server.tables.leases)
    if (takenBy === name && expiresMs > server.now) fail(`the lease of ${owner}`);
}
