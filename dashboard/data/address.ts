import { useEffect, useState } from 'preact/hooks';
import { type Params, queryOf } from './api.js';

/** Views are named in the fragment, so that the server needs one route however many there are. */
export interface Address {
  readonly path: readonly string[];
  readonly query: Readonly<Record<string, string | undefined>>;
}

export interface QueueName {
  readonly connection: string;
  readonly name: string;
}

export function linkTo(path: readonly string[], { connection, ...query }: Params = {}): string {
  const named = connection === 'default' ? undefined : connection;
  // A saga's key may end in half a character, on which `encodeURIComponent` throws.
  const parts = path.map((part) => encodeURIComponent(part.replace(/\p{Surrogate}/gu, '\ufffd')));
  return `#/${parts.join('/')}${queryOf({ ...query, connection: named })}`;
}

export const linkToQueue = (
  { connection, name }: QueueName,
  rest: string[] = [],
  query: Params = {},
): string => linkTo(['queues', name, ...rest], { ...query, connection });

function currentAddress(): Address {
  const [, path = '', query = ''] = /^#?\/?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  try {
    const parts = path.split('/').filter(Boolean).map(decodeURIComponent);
    return { path: parts, query: Object.fromEntries(new URLSearchParams(query)) };
  } catch {
    return { path: [path], query: {} };
  }
}

export function useAddress(): Address {
  const [address, setAddress] = useState(currentAddress);
  useEffect(() => {
    const changed = (): void => setAddress(currentAddress());
    addEventListener('hashchange', changed);
    changed();
    return () => removeEventListener('hashchange', changed);
  }, []);
  return address;
}
