import type { Connection } from '../../broker/connection/connection.js';
import type { TemporaryConnections } from '../../broker/connection/lenders.js';
import { DIRECT_REPLY_TO, isBrokerReply, type RawConnection } from '../../broker/port.js';
import { NO_NEEDS } from '../../broker/topology/declaration.js';
import type { OutgoingMessage } from '../../messages/message.js';
import type { Deadline } from '../../primitives/deadlines.js';
import { type RabbitError, refusal } from '../../primitives/errors.js';
import type { SenderPolicy } from '../../publishing/sending/channel-pool.js';
import { Sender } from '../../publishing/sending/sender.js';
import type { ReplyDeps } from './reply-format.js';

export interface DirectWriterDeps extends ReplyDeps {
  readonly validator: ReplyAddressValidator;
}

/** Writes to direct reply addresses without confirms, since there is no queue for a message to be safe in. */
export class DirectWriter {
  /** The messages that the socket has not taken yet. */
  readonly unwritten = { count: 0, bytes: 0 };
  readonly sender: Sender;

  constructor(
    policy: Pick<SenderPolicy, 'channels' | 'onDirectReply' | 'channelClosed'>,
    private readonly deps: DirectWriterDeps,
  ) {
    this.sender = new Sender({ ...policy, mode: 'written', resend: false, sendAttempts: 1 }, deps);
  }

  /**
   * `done` is called once: when the socket has room again, or with the failure. Only the wait for a connection has a
   * deadline. A message in the socket's buffer cannot be taken back, and giving up on it would let more in behind it.
   */
  write(message: OutgoingMessage, done: (error?: RabbitError) => void): void {
    const { sender, unwritten } = this;
    const { validator, deadlines, timeoutMs } = this.deps;
    let isWaiting = true;
    let deadline: Deadline | undefined;
    const stopWaiting = (): void => {
      isWaiting = false;
      deadline?.cancel();
    };
    unwritten.count++;
    unwritten.bytes += message.body.length;
    const publish = sender.submit({
      message,
      needs: NO_NEEDS,
      precondition: validator.check(message.routingKey),
      timeoutMs: 0,
      writing: stopWaiting,
      done: (error) => {
        stopWaiting();
        unwritten.count--;
        unwritten.bytes -= message.body.length;
        done(error);
      },
    });
    if (!isWaiting) return;
    const expire = (): void =>
      publish.fail('TIMEOUT', `after ${timeoutMs} ms, ${sender.unavailableReason ?? 'no channel was open'}`);
    deadline = deadlines.set(timeoutMs, { expire });
  }
}

const MAX_FAMILIES = 1000;

/**
 * RabbitMQ 3 closes the replier's connection over a direct reply address that does not decode, or that names
 * no running node. Only the broker knows its nodes, so the first address of each is tried on a temporary connection.
 */
export class ReplyAddressValidator {
  /** The checks under way, and `undefined` for a family of addresses that has passed its check. */
  private readonly families = new Map<string, Promise<void> | undefined>();
  private knownFor: RawConnection | undefined;
  /** Most replies go to the same address as the one before, which then needs no decoding. */
  private lastPassed: string | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly temporaryConnections: TemporaryConnections,
    private readonly timeoutMs: number,
  ) {}

  /** `undefined` when a reply may be written at once. The promise rejects when it must not be written. */
  check(replyTo: string): Promise<void> | undefined {
    const { raw } = this.connection;
    if (!raw) return this.connection.whenOpen(this.timeoutMs).then(() => this.check(replyTo));
    if (!raw.serverVersion.startsWith('3.')) return undefined;
    if (replyTo === this.lastPassed && raw === this.knownFor) return undefined;
    const family = addressFamily(replyTo);
    if (family === undefined)
      return Promise.reject(refusal('INVALID_MESSAGE', 'its reply address is malformed'));
    if (raw !== this.knownFor || this.families.size >= MAX_FAMILIES) this.families.clear();
    this.knownFor = raw;
    if (!this.families.has(family)) this.families.set(family, this.tryAddress(family, replyTo));
    const checking = this.families.get(family);
    this.lastPassed = checking ? undefined : replyTo;
    return checking;
  }

  private async tryAddress(family: string, replyTo: string): Promise<void> {
    try {
      await this.temporaryConnections.lend((channel) => channel.checkQueue(replyTo));
    } catch (error) {
      // Any other failure, such as a limit on connections, says nothing against the address.
      if (isBrokerReply(error, 'internal-error')) {
        // Not remembered, since the node may come back.
        this.families.delete(family);
        throw refusal('INVALID_MESSAGE', 'its reply address names no running node of the broker');
      }
    }
    this.families.set(family, undefined);
  }
}

const PREFIX = `${DIRECT_REPLY_TO}.`;

export function isDirectReply(replyTo: string): boolean {
  return replyTo.startsWith(DIRECT_REPLY_TO);
}

/** The tags of Erlang's term format for a process id, with the bytes that follow its node's name. */
const PID_TAILS = new Map([
  [88, 12],
  [103, 9],
]);
/** The tags for an atom, with the size of their length field. */
const ATOM_LENGTHS = new Map([
  [100, 2],
  [118, 2],
  [115, 1],
  [119, 1],
]);
/** Every version of Erlang takes a process number and serial below these. */
const [NUMBER_LIMIT, SERIAL_LIMIT] = [2 ** 15, 2 ** 13];

/**
 * RabbitMQ 3's direct reply addresses are a process id and a key, both in base64. Gives a value that is the
 * same for all addresses which that broker treats alike, or `undefined` for one of another form.
 */
function addressFamily(replyTo: string): string | undefined {
  const [pid = '', key = '', ...rest] = replyTo.slice(PREFIX.length).split('.');
  const term = Buffer.from(pid, 'base64');
  const hasTwoParts = replyTo.startsWith(PREFIX) && rest.length === 0 && /^[\w+/=-]+$/.test(key);
  if (!hasTwoParts || term.toString('base64') !== pid) return undefined;
  const tail = PID_TAILS.get(term[1] ?? 0);
  const lengthBytes = ATOM_LENGTHS.get(term[2] ?? 0);
  if (term[0] !== 131 || tail === undefined || lengthBytes === undefined || term.length < 5) return undefined;
  const nameAt = 3 + lengthBytes;
  const nameEnd = nameAt + term.readUIntBE(3, lengthBytes);
  if (term.length !== nameEnd + tail || !/^reply@\d+$/.test(term.toString('latin1', nameAt, nameEnd)))
    return undefined;
  const isUsual = term.readUInt32BE(nameEnd) < NUMBER_LIMIT && term.readUInt32BE(nameEnd + 4) < SERIAL_LIMIT;
  return isUsual ? term.toString('latin1', 0, nameEnd) : pid;
}
