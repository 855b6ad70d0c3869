import { type Command, Option } from 'commander';
import type { Connection } from '../../broker/connection/connection.js';
import { ChannelLender, type LentChannel } from '../../broker/connection/lenders.js';
import type { ExchangeDeclaration, QueueDeclaration } from '../../broker/topology/declaration.js';
import { Declarer } from '../../broker/topology/declarer.js';
import { errorText, hasCode } from '../../primitives/errors.js';
import {
  addAppOptions,
  addBrokerOptions,
  type AppFlags,
  type BrokerFlags,
  loadConnection,
  requireUrl,
  withBroker,
} from './access.js';
import { asyncApi } from './asyncapi.js';
import { CommandError, counted, EXIT, type Invocation, table, UsageError } from './invocation.js';
import {
  appTopology,
  type AppTopology,
  definitions,
  mermaid,
  topologyJson,
  topologyTable,
} from './topology-views.js';

interface Flags extends AppFlags, BrokerFlags {
  format: 'table' | 'mermaid' | 'definitions' | 'asyncapi';
  json?: boolean;
  check?: boolean;
  vhost: string;
  apiVersion: string;
}

const EXAMPLES = `
The definitions leave out temporary queues, and an exchange that is only named as a poison target.
The AsyncAPI 3.0 document takes payload schemas from Standard JSON Schema, which zod offers, or
from a class's class-validator rules.

Examples:
  warren topology dist/app.module.js
  warren topology dist/app.module.js --format definitions --vhost shop > definitions.json
  warren topology dist/app.module.js --check`;

export function addTopologyCommand(cli: Invocation, program: Command): void {
  addAppOptions(addBrokerOptions(program.command('topology')))
    .description('print what an app would declare, without starting it or connecting')
    .argument('<app-module>', 'the compiled file that exports the root module or starts the app')
    .addOption(
      new Option('--format <format>', 'what to print')
        .choices(['table', 'mermaid', 'definitions', 'asyncapi'])
        .default('table'),
    )
    .option('--json', 'print the table, or the result of --check, as JSON')
    .addOption(new Option('--check', 'compare with a live broker; it creates nothing').conflicts('format'))
    .option('--vhost <name>', 'the vhost that the definitions name', '/')
    .option('--api-version <version>', "the AsyncAPI document's info.version", '1.0.0')
    .addHelpText('after', EXAMPLES)
    .action(topology.bind(undefined, cli));
}

async function topology(cli: Invocation, file: string, flags: Flags): Promise<void> {
  if (flags.check) requireUrl(flags.url);
  if (flags.json && flags.format === 'mermaid')
    throw new UsageError('a Mermaid diagram is not JSON; leave out --json');
  const app = appTopology(await loadConnection(cli, file, flags));
  if (flags.check) return check(cli, app, flags);
  if (flags.format === 'mermaid') return cli.print(mermaid(app));
  if (flags.format === 'definitions') return cli.printJson(definitions(app, flags.vhost));
  if (flags.format === 'asyncapi')
    return cli.printJson(asyncApi(app, flags.apiVersion, (line) => cli.note(line)));
  return flags.json ? cli.printJson(topologyJson(app)) : cli.print(topologyTable(app));
}

async function check(cli: Invocation, app: AppTopology, flags: Flags): Promise<void> {
  // Here --vhost only names the vhost in the definitions.
  const findings = await withBroker(cli, { ...flags, vhost: undefined }, ({ connections: [consuming] }) =>
    checkTopology(app, consuming),
  );
  const count = (wanted: string): number => findings.filter(({ status }) => status === wanted).length;
  const bindings = app.declarations.filter(({ kind }) => kind === 'binding').length;
  const caveat = `Bindings cannot be verified over AMQP; the app has ${bindings}.`;
  if (flags.json) await cli.printJson({ findings, conflicts: count('conflict'), note: caveat });
  else {
    const rows = findings.map(({ status, kind, name, detail }) => [status, kind, name, detail]);
    await cli.print([...table([['STATUS', 'KIND', 'NAME', 'DETAIL'], ...rows]), '', caveat]);
  }
  if (count('conflict') > 0)
    throw new CommandError(`${counted(count('conflict'), 'conflict')} with the broker`, EXIT.conflict);
  if (count('unverified') > 0)
    throw new CommandError(
      `${count('unverified')} could not be compared; use an account that may configure them`,
    );
}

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
async function checkTopology(app: AppTopology, connection: Connection): Promise<Comparison[]> {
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
