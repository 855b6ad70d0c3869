import { poisonQueueName } from '../../../../lib/broker/topology/side-queues.js';
import { Header, type MessageContext, type WireMessage } from '../../../../lib/messages/message.js';
import type { Copy } from '../../broker/queue-record.js';
import type { Instance } from '../../instance.js';
import type { Unfinished } from '../../workload.js';
import type { World } from '../../world.js';
import { query } from '../store/session.js';
import { payloadOf } from './outbox-ledger.js';

interface Entry {
  readonly id: string;
  /** Set when it must take effect in its key's order. */
  key: string | undefined;
  hasEffect: boolean;
  /** It was parked, or a saga has ignored it. */
  isSetAside: boolean;
  /** Set when a failover has lost its effect: the instances of which one has acked it, and alone can repeat it. */
  keepers?: readonly Instance[];
}

/** The errors that are a message's own fault. Any other comes from the database, and may spend no attempt. */
const OWN_FAULTS = /on purpose|timed out|did not (finish|end)|lock timeout|has not started/;

const isOwed = ({ hasEffect, isSetAside, keepers = [] }: Entry): boolean =>
  !hasEffect && !isSetAside && keepers.every(({ state }) => state === 'starting' || state === 'running');

/** Every message that one inbox handler's queue has stored must take effect once, or be parked for a fault of its own. */
export class InboxLedger {
  /** By `messageId`, in the order of their first arrivals. */
  private readonly entries = new Map<string, Entry>();

  constructor(
    private readonly world: World,
    private readonly queue: string,
    /** Whether a message with this key, which arrives now, keeps its place among the key's others. */
    private readonly keepsOrder: (key: string) => boolean,
  ) {
    world.host.watchers.push({
      stored: (name, copy) => {
        if (name === queue) this.stored(copy);
        else if (name === poisonQueueName(queue)) this.parked(copy);
        else if (name.startsWith(queue)) this.moved(copy.id);
      },
    });
  }

  /** The handler's write. */
  write({ transaction, messageId }: MessageContext, tx: unknown = transaction): Promise<void> {
    return query(tx, (open) => {
      this.world.trace.note('db', `tx${open.id} of ${open.client} handles ${messageId}`);
      open.record(() => this.committed(this.entries.get(messageId!)!));
    });
  }

  setAside(messageId: string): void {
    const entry = this.entries.get(messageId);
    if (entry) entry.isSetAside = true;
  }

  unfinished(): Unfinished | undefined {
    const owed = [...this.entries.values()].find(isOwed);
    if (owed) return { what: `${owed.id} has had no effect, and is not parked`, subjects: [owed.id] };
    const [copy] = this.world.host.recordOf(this.queue)?.contents ?? [];
    return copy && { what: `${copy.id} is still in ${this.queue}`, subjects: [copy.id] };
  }

  private stored({ id, message }: Copy): void {
    if (isCopy(message)) this.moved(id);
    const payload = payloadOf(message);
    // A saga's timeout has no id in its payload, and may rightly have no effect.
    if (payload.id === undefined || this.entries.has(id)) return;
    const key = payload.key !== undefined && this.keepsOrder(payload.key) ? payload.key : undefined;
    this.entries.set(id, { id, key, hasEffect: false, isSetAside: false });
  }

  /** The library has put a copy at the back of the queue, as it does with a crash suspect. */
  private moved(id: string): void {
    const entry = this.entries.get(id);
    if (entry) entry.key = undefined;
  }

  private parked({ id, message }: Copy): void {
    const { headers = {} } = message.properties;
    const [reason, error] = [String(headers[Header.poisonReason]), String(headers[Header.poisonError])];
    this.setAside(id);
    // A consumer gives its messages back during an outage, which must not count as a crash.
    const mayHaveCrashed = [...this.world.struck].some((fault) => !fault.startsWith('database'));
    if (reason === 'crash-loop' ? !mayHaveCrashed : !OWN_FAULTS.test(error))
      this.world.fail('an outage parks nothing', `${id} is parked as ${reason}: ${error}`, id);
  }

  private committed(entry: Entry): () => void {
    const { world } = this;
    const { id, key } = entry;
    world.trace.note('db', `${id} takes effect`);
    if (entry.hasEffect) world.fail('one effect', `${id} has taken effect twice`, id);
    const first =
      key &&
      [...this.entries.values()].find((other) => other === entry || (other.key === key && isOwed(other)));
    if (first && first !== entry)
      world.fail('order by key', `${id} has taken effect before ${first.id}`, id, first.id);
    entry.hasEffect = true;
    const born = world.instances.length;
    const alive = world.instances.filter(({ isAlive }) => isAlive);
    return () => {
      world.trace.note('db', `${id} loses its effect`);
      entry.hasEffect = false;
      entry.keepers = [...alive, ...world.instances.slice(born)];
    };
  }
}

function isCopy({ properties: { headers = {} } }: WireMessage): boolean {
  return Header.originalExchange in headers || Header.crashSuspect in headers;
}
