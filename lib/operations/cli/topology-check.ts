import { ChannelLender, type LentChannel } from '../../broker/connection/channel-lender.js';
import type { Connection } from '../../broker/connection/connection.js';
import { hasCode } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import type { ExchangeDeclaration, QueueDeclaration } from '../../broker/topology/declaration.js';
import { Declarer } from '../../broker/topology/declarer.js';
import type { AppTopology } from './app-topology.js';

interface Comparison {
  readonly kind: 'exchange' | 'queue';
  readonly name: string;
  readonly status: 'ok' | 'missing' | 'conflict' | 'unverified';
  readonly detail: string;
}

/** Remembers a refusal, which the declarer passes over as an app may. */
class WatchfulLender extends ChannelLender {
  wasRefused: boolean = false;

  override async lend<T>(operation: (channel: LentChannel) => Promise<T>): Promise<T> {
    try {
      return await super.lend(operation);
    } catch (error) {
      this.wasRefused ||= hasCode(error, 'ACCESS_REFUSED');
      throw error;
    }
  }
}

/** Compares each exchange and queue as the app's boot would, and creates nothing. */
export async function checkTopology(app: AppTopology, connection: Connection): Promise<Comparison[]> {
  const findings: Comparison[] = [];
  for (const item of app.declarations) {
    if (item.kind === 'binding' || app.lifeOf(item) === 'per instance') continue;
    const [status, detail] = await compare(item, app.lifeOf(item) === 'elsewhere', connection);
    findings.push({ kind: item.kind, name: item.spec.name, status, detail });
  }
  return findings;
}

async function compare(
  item: ExchangeDeclaration | QueueDeclaration,
  isForeign: boolean,
  connection: Connection,
): Promise<[Comparison['status'], string]> {
  const lender = new WatchfulLender(connection);
  try {
    await new Declarer(lender).declare({ ...item, mode: 'check' });
  } catch (error) {
    if (hasCode((error as Error).cause, 'NOT_FOUND')) {
      if (item.mode === 'assert' && !isForeign) return ['missing', 'the app will create it'];
      return ['conflict', `it does not exist, and the app does not create it (declare: '${item.mode}')`];
    }
    if (hasCode(error, 'TOPOLOGY_CONFLICT')) return ['conflict', errorText(error)];
    if (!hasCode(error, 'ACCESS_REFUSED')) throw error;
  }
  if (lender.wasRefused) return ['unverified', 'this account may not configure it, so it cannot compare'];
  const isCompared = item.kind === 'queue' ? item.stated !== undefined : item.stated !== 'nothing';
  return ['ok', isCompared ? '' : 'used as it is'];
}
