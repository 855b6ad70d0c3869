import { randomBytes } from 'node:crypto';
import { brokerReply, type QueueSpec } from '../broker/port.js';
import { hasCode } from '../primitives/errors.js';
import { cutToBytes } from '../primitives/logging/text.js';
import { digest } from './parked-message.js';
import type { PoisonDeps, PoisonQueueAccess } from './poison-queue-access.js';

// The key of a poison queue is two random numbers, which are kept as the limits of an empty queue. The first declaration
// sets them, and the broker's refusal of any other names them. Unlike a message, they need no right to publish, no alarm
// blocks them, and no policy expires them. The queue's name and arguments are a storage format.

type KeyParts = Record<'x-max-length' | 'x-message-ttl', number>;

/** A refusal has 255 bytes, and the value that it names comes after the queue's name and the vhost. */
const MAX_NAME_BYTES = 64;
/** One for each part, and one that is accepted. */
const MAX_DECLARATIONS = 3;

/** What each connection last knew of each key, so that the broker logs a refusal only at a process's first scan. */
const known = new WeakMap<PoisonDeps, Map<string, KeyParts>>();

/**
 * The secret that salts the fingerprints of messages without a token. Gives `undefined` if this account may not declare
 * its queue. If the broker cannot tell it for another reason, the key is one that other processes may not share.
 * It never rejects, since a scan that fails requeues what it holds, which counts against a delivery limit.
 */
export async function fingerprintKey(access: PoisonQueueAccess): Promise<string | undefined> {
  if (!access.mayDeclare) return undefined;
  const { deps } = access;
  const name = keyQueueName(access.poisonQueue);
  const keys = known.get(deps) ?? new Map<string, KeyParts>();
  const parts = keys.get(name) ?? randomParts();
  known.set(deps, keys.set(name, parts));
  for (let count = 0; count < MAX_DECLARATIONS; count++) {
    try {
      await deps.topology.longNames.compare(name, (channel) => channel.declareQueue(keyQueue(name, parts)));
      break;
    } catch (error) {
      if (hasCode(error, 'ACCESS_REFUSED')) return undefined;
      const reply = brokerReply(error);
      if (reply?.kind !== 'inequivalent' || !(reply.argument in parts) || reply.current === undefined) break;
      parts[reply.argument as keyof KeyParts] = Number(reply.current);
    }
  }
  return `${parts['x-max-length']} ${parts['x-message-ttl']}`;
}

function keyQueueName(poisonQueue: string): string {
  const name = `${poisonQueue}.warren-key`;
  if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  // The start of the name stays, since permissions usually go by it.
  return `${cutToBytes(poisonQueue, 36)}.${digest(poisonQueue).slice(0, 16)}.warren-key`;
}

function keyQueue(name: string, parts: KeyParts): QueueSpec {
  const table = { 'x-queue-type': 'classic', ...parts };
  return { name, durable: true, exclusive: false, autoDelete: false, arguments: table };
}

/** 84 bits in all, within what a number holds exactly and what the broker takes as a TTL. */
function randomParts(): KeyParts {
  const bytes = randomBytes(12);
  return { 'x-max-length': Number(bytes.readBigUInt64BE(0) >> 12n), 'x-message-ttl': bytes.readUInt32BE(8) };
}
