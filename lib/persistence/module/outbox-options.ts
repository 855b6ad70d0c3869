import { configError } from '../../primitives/errors.js';
import { duration, fields, flag, flagOr, integer, name } from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import type { RelayOptions } from '../relay/relay.js';
import { type Database, databaseParser, DEFAULT_SCHEMA, schemaName } from './stores.js';

export interface RabbitOutboxOptions {
  /** From `fromPg`, `fromTypeOrm`, `fromPrisma`, `fromDrizzle`, `fromKysely` or `fromPGlite`, or your own. */
  database: Database<any>;
  /** The PostgreSQL schema of the tables. Default `'warren'`. */
  schema?: string;
  /** Marks this service's rows. Default: `serviceName`, with `:<connection>` added on a named connection. */
  owner?: string;
  /** How many inbox transactions run at once, over all handlers. Default: half the size of the pool, or 5 where that is unknown. */
  maxTransactions?: number;
  /** Whether boot creates and updates the tables. With `false`, boot only checks their version. Default `true`. */
  migrate?: boolean;
  /** `false` for an instance that only writes. Default `true`. */
  relay?: boolean | RelayOptions;
  /** How long the inbox remembers a message, and a finished saga is kept. Default 7 days. */
  retentionMs?: number;
  /** The `connection` of a `RabbitModule.forRoot`. Default `'default'`. */
  connection?: string;
}

export interface OutboxSettings extends Required<
  Omit<RabbitOutboxOptions, 'relay' | 'connection' | 'maxTransactions'>
> {
  readonly maxTransactions?: number;
  readonly relay: Required<RelayOptions> | undefined;
}

const DAY_MS = 86_400_000;
const DEFAULTS = { schema: DEFAULT_SCHEMA, migrate: true, retentionMs: 7 * DAY_MS };
const RELAY_DEFAULTS = { pollMs: 500, batchSize: 1000, leaseMs: 10_000 };

const optionsParser = fields<RabbitOutboxOptions>(
  {
    database: databaseParser,
    schema: schemaName,
    owner: name,
    maxTransactions: integer(1),
    migrate: flag,
    relay: flagOr(
      fields<RelayOptions>({ pollMs: duration(1), batchSize: integer(1, 50_000), leaseMs: duration(100) }),
    ),
    retentionMs: integer(1, 1000 * 365 * DAY_MS),
    connection: name,
  },
  'database',
);

/** Throws `CONFIG` with all the problems of the options. */
export function readOutboxSettings(given: unknown, host: ExtensionHost): OutboxSettings {
  const problems: string[] = [];
  const problem = (text: string): number => problems.push(`RabbitOutboxModule: ${text}`);
  const options = optionsParser(given, 'RabbitOutboxModule: ', problems);
  if (!options) throw configError(problems);
  const { serviceName } = host.settings;
  const { connection = host.name, relay = true, ...others } = options;
  const owner =
    options.owner ??
    (serviceName && (host.name === DEFAULT_CONNECTION ? serviceName : `${serviceName}:${host.name}`));
  if (!owner) problem("its rows need an owner; set owner, or serviceName in RabbitModule's options");
  else if (owner.includes('\0')) problem('owner must not hold a NUL character');
  if (connection !== host.name)
    problem('connection must stand beside useFactory, since injection needs it first');
  if (!owner || problems.length > 0) throw configError(problems);
  const relayOptions = relay === true ? {} : relay;
  return {
    ...DEFAULTS,
    ...others,
    owner,
    relay: relayOptions ? { ...RELAY_DEFAULTS, ...relayOptions } : undefined,
  };
}
