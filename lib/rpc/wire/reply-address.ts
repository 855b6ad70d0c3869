import { DIRECT_REPLY_TO } from '../../broker/port.js';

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
export function addressFamily(replyTo: string): string | undefined {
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
