// oxlint-disable-next-line no-restricted-imports -- whoever knows a claim's id can ask for its body, so the id is a token
import { createHash, randomUUID } from 'node:crypto';
import { addAbortSignal, Readable } from 'node:stream';
import { RabbitError } from '../../primitives/errors.js';
import { demand, fields, integer, isObject, satisfying } from '../../primitives/option-parser.js';
import { atStep, type RabbitMiddleware } from '../middleware-chain.js';
import { Outcome } from '../outcome.js';
import { addLayer, removeLayer } from './marks.js';

type StoredBody = Uint8Array | AsyncIterable<Uint8Array>;

/** Where large bodies are kept, such as a bucket or a table. Every id is a UUID that the middleware made. */
export interface ClaimCheckStore {
  /** Resolves once the body is safely stored. A rejection fails the publish. */
  put(id: string, body: Buffer): Promise<unknown>;
  /** Gives the bytes or a stream of them, or `undefined` for an unknown id. A rejection is a failed attempt. */
  get(id: string, options: { signal: AbortSignal }): Promise<StoredBody | undefined>;
}

export interface ClaimCheckOptions {
  store: ClaimCheckStore;
  /** A body larger than this goes to the store. */
  overBytes: number;
  /**
   * The largest body that is stored or fetched, in place of `maxMessageBytes`. Default 64 MiB. With `compress`,
   * `maxMessageBytes` still bounds the unpacked size.
   */
  maxBytes?: number;
}

/** The JSON body that travels in place of the real one. A claim is stored with messages, so its form never changes. */
interface Claim {
  readonly id: string;
  readonly bytes: number;
  readonly sha256: string;
}

const LABEL = 'warren-claim-check';
const DEFAULT_MAX_BYTES = 64 * 1024 * 1024;
const MAX_CLAIM_BYTES = 1024;
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

const optionsParser = fields<ClaimCheckOptions>(
  {
    store: satisfying(
      'an object with put and get functions',
      (value) => isObject(value) && typeof value.put === 'function' && typeof value.get === 'function',
    ),
    overBytes: integer(0),
    maxBytes: integer(1, 2 ** 31 - 1),
  },
  'store',
  'overBytes',
);

/**
 * Keeps large bodies in a store of yours, and sends their id and hash through the broker. Nothing is ever deleted,
 * since a body must outlive parked and scheduled messages. Beside `encrypt`, it stores ciphertext in any order. But if
 * you wrap it in your own middleware and list that before `encrypt`, it stores plain text before the publish fails.
 *
 * @example
 * claimCheck({ store, overBytes: 1024 * 1024 });
 */
export function claimCheck(options: ClaimCheckOptions): RabbitMiddleware {
  const { store, overBytes, maxBytes = DEFAULT_MAX_BYTES } = demand(optionsParser, options, 'claimCheck: ');
  const tooLarge = (bytes: number): string =>
    `the body has ${bytes} bytes, and the maxBytes of claimCheck is ${maxBytes}`;
  return atStep('store', {
    outgoing(envelope) {
      const { body } = envelope;
      if (body.length <= overBytes) return;
      if (body.length > maxBytes) throw new RabbitError('TOO_LARGE', tooLarge(body.length));
      const claim: Claim = { id: randomUUID(), bytes: body.length, sha256: sha256(body) };
      return Promise.resolve(store.put(claim.id, body)).then(() => {
        envelope.body = Buffer.from(JSON.stringify(claim));
        addLayer(envelope.properties, LABEL);
      });
    },

    incoming(envelope, { signal }) {
      if (!removeLayer(envelope.properties, LABEL)) return;
      const claim = readClaim(envelope.body);
      if (claim.bytes > maxBytes) throw Outcome.poison(tooLarge(claim.bytes));
      return fetchBody(store, claim, signal).then((body) => void (envelope.body = body));
    },
  });
}

/** The id comes from a message, so only a UUID may reach the store, where another might name any path. */
function readClaim(body: Buffer): Claim {
  let claim: Partial<Claim> | null = null;
  try {
    if (body.length <= MAX_CLAIM_BYTES) claim = JSON.parse(body.toString()) as Partial<Claim> | null;
  } catch {
    // The message is parked below.
  }
  const { id, bytes, sha256: hash } = claim ?? {};
  const isWhole =
    typeof id === 'string' && UUID.test(id) && Number.isSafeInteger(bytes) && typeof hash === 'string';
  if (isWhole) return claim as Claim;
  throw Outcome.poison('it is marked as a claim check, but its body is not a valid claim');
}

async function fetchBody(store: ClaimCheckStore, claim: Claim, signal: AbortSignal): Promise<Buffer> {
  const stored = await store.get(claim.id, { signal });
  if (stored === undefined || stored === null)
    throw new Error(`the claim check's store has no body ${claim.id}`);
  // A stream that has stalled gives no chunk at which the loop could notice the abort.
  if (stored instanceof Readable) addAbortSignal(signal, stored);
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of chunksOf(stored)) {
    signal.throwIfAborted();
    if (!ArrayBuffer.isView(chunk))
      throw new TypeError("the get of the claim check's store must give a Uint8Array, or a stream of them");
    bytes += chunk.byteLength;
    if (bytes > claim.bytes) break;
    chunks.push(chunk);
  }
  // A stream that was cut short may be whole on the next attempt.
  if (bytes < claim.bytes)
    throw new Error(`the store gave ${bytes} of the ${claim.bytes} bytes of body ${claim.id}`);
  const body = Buffer.concat(chunks);
  if (bytes === claim.bytes && sha256(body) === claim.sha256) return body;
  throw Outcome.poison(`the stored body ${claim.id} does not match the hash in the message`);
}

/** A store may give a list of chunks too, and anything else is refused as a chunk. */
function chunksOf(stored: StoredBody): AsyncIterable<Uint8Array> | Uint8Array[] {
  const isMany = Array.isArray(stored) || (typeof stored === 'object' && Symbol.asyncIterator in stored);
  return isMany ? (stored as AsyncIterable<Uint8Array>) : [stored as Uint8Array];
}

function sha256(body: Buffer): string {
  return createHash('sha256').update(body).digest('hex');
}
