import { isObject } from '../messages/options/option-parser.js';

const ADDRESS_OPTIONS = ['url', 'hosts', 'username', 'password', 'vhost', 'tls', 'credentials'];

/** A connection's unchecked options, with `instead` in place of those that name a broker or an account. */
export function replaceAddress(options: unknown, instead: object): unknown {
  if (!isObject(options)) return options;
  const kept = Object.entries(options).filter(([key]) => !ADDRESS_OPTIONS.includes(key));
  return { ...Object.fromEntries(kept), ...instead };
}
