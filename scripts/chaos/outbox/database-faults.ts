import { setTimeout as sleep } from 'node:timers/promises';
import { type FailoverOptions, isMysqlUrl, queryOnce } from '../../database/index.js';
import type { AppProcess } from '../rig/app-process.js';
import { now } from '../rig/journal.js';
import { between, type Dice, pick } from '../rig/random.js';
import { Hang, PATIENCE_MS } from '../rig/rig.js';
import type { Stage } from './stage.js';

/** The replica stops receiving, the apps commit for up to two more seconds, and the replica is promoted without that. */
export function failover(
  oldSessions: FailoverOptions['oldSessions'],
): (stage: Stage, dice: Dice) => Promise<void> {
  return async (stage, { length }) => {
    const { database, rig } = stage;
    await database.addReplica();
    await database.lag();
    const since = now();
    await sleep(between(500, 2000, length));
    await rig.expect('nothing was committed while the replica lagged', () => stage.haveWorkedSince(since));
    await database.failOver({ oldSessions });
    stage.writeOffBacklog();
  };
}

/** Stops a worker inside an inbox transaction, until the server has ended its transactions and the other has gone on. */
export async function freezeInTransaction(stage: Stage, dice: Dice): Promise<void> {
  const frozen = pick(stage.workers, dice);
  const other = stage.workers.find((worker) => worker !== frozen)!;
  const giveUpAt = now() + PATIENCE_MS;
  const attempt = async (): Promise<boolean> => {
    // A COMMIT that the worker has already sent arrives in this time.
    await sleep(100);
    if (!(await hasOpenTransaction(stage, frozen))) return false;
    while (await hasOpenTransaction(stage, frozen)) {
      if (now() > giveUpAt) throw new Hang('a frozen worker kept its transactions open');
      await sleep(250);
    }
    const since = now();
    await stage.rig.expect('beside a frozen worker, the other did not go on with bookings and sagas', () =>
      [stage.workedAt, stage.steppedAt].every((times) => (times.get(other.name) ?? 0) > since),
    );
    return true;
  };
  while (!(await frozen.freeze(attempt))) {
    if (now() > giveUpAt) throw new Hang(`${frozen.name} was never seen inside a transaction`);
    await sleep(37);
  }
}

async function hasOpenTransaction({ database }: Stage, { name }: AppProcess<never>): Promise<boolean> {
  const sql = isMysqlUrl(database.url)
    ? `SELECT 1 FROM information_schema.INNODB_TRX JOIN information_schema.PROCESSLIST ON id = trx_mysql_thread_id
    WHERE user = '${name}' AND command = 'Sleep' AND trx_rows_modified > 0`
    : `SELECT FROM pg_stat_activity
    WHERE application_name = '${name}' AND state = 'idle in transaction' AND backend_xid IS NOT NULL`;
  return (await queryOnce(database.primary.url, sql)).length > 0;
}
