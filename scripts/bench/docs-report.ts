import { type ContenderName, NEST_PEERS } from './contender.js';
import { figuresOf, pairedRatios, type Ratios, ratios, type Result } from './figures.js';
import { both, cell, table } from './report.js';

/** What a row is compared with: contenders in its own workload or, without them, the workload that it varies. */
const AGAINST = {
  peer: NEST_PEERS,
  amqplib: ['amqplib'],
  SDK: ['bare-sdk'],
  without: undefined,
} satisfies Record<string, readonly ContenderName[] | undefined>;

/** The workloads that the docs show, the unflattering ones among them. Their titles are short, as the page must be. */
const ROWS: readonly (readonly [id: string, title: string, against: keyof typeof AGAINST])[] = [
  ['consume', 'Consume', 'peer'],
  ['consume-headers', 'Consume, headers', 'peer'],
  ['consume-defaults', 'Consume, defaults', 'peer'],
  ['rpc', 'RPC', 'peer'],
  ['rpc-headers', 'RPC, headers', 'peer'],
  ['rpc-serial', 'Serial RPC', 'peer'],
  ['rpc-serial-headers', 'Serial RPC, headers', 'peer'],
  ['publish', 'Publish', 'peer'],
  ['consume-1m', 'Consume, 1 MiB', 'amqplib'],
  ['publish-1m', 'Publish, 1 MiB', 'amqplib'],
  ['retry', 'Failing once', 'amqplib'],
  ['retry', 'Failing once', 'peer'],
  ['consume-fair', 'Consume, `fairBy`', 'without'],
  ['consume-unsampled', 'Consume, unsampled', 'without'],
  ['rpc-unsampled', 'RPC, unsampled', 'without'],
  ['publish-unsampled', 'Publish, unsampled', 'without'],
  ['consume-sampled', 'Consume, sampled', 'SDK'],
  ['rpc-sampled', 'RPC, sampled', 'SDK'],
  ['publish-sampled', 'Publish, sampled', 'SDK'],
];

export const IDS_IN_DOCS: readonly string[] = ROWS.map(([id]) => id);

/** What `--write` puts into the docs. */
export function reportForDocs(results: readonly Result[]): string {
  const find = (id: string | undefined): Result | undefined =>
    results.find(({ workload, samples }) => workload.id === id && samples.has('warren'));
  const compare = (result: Result, peers: readonly ContenderName[] | undefined): Ratios | undefined => {
    if (peers) return ratios(result, peers);
    const base = find(result.workload.base);
    return base && pairedRatios(result, 'warren', base, 'warren');
  };
  const rows = ROWS.flatMap(([id, title, against]) => {
    const result = find(id);
    if (!result) return [];
    const { median } = figuresOf(result, 'warren').rate;
    return [
      [title, cell({ median, spread: undefined }), against, ...both(compare(result, AGAINST[against]))],
    ];
  });
  return table(['Workload', 'Messages/s', 'Against', 'Rate', 'CPU'], rows);
}
