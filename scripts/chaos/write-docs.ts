import { readFile, writeFile } from 'node:fs/promises';
import { availableParallelism, cpus } from 'node:os';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { markdownTable, replaceBlock, withRow } from './rig/markdown.js';
import type { Report } from './rig/scenario.js';

const PAGE = fileURLToPath(new URL('../../docs/chaos.md', import.meta.url));

export const MACHINE = `Node ${process.version} on ${availableParallelism()} cores of ${cpus()[0]?.model}`;

export interface RunLabel {
  readonly scenario: string;
  /** Names the block that takes all the run's tables, if the page has one. */
  readonly block: string;
  readonly args: string;
  readonly brokerVersion: string;
}

/** Puts a run's row in its scenario's table, and its whole report in its block. */
export async function writeDocs(
  report: Report,
  { scenario, block, args, brokerVersion }: RunLabel,
): Promise<void> {
  const Result = report.violations.length === 0 ? 'passed' : 'failed';
  const row = {
    'After `npm run chaos --`': `\`${args}\``,
    RabbitMQ: brokerVersion,
    ...report.summary,
    Result,
  };
  const failures = report.violations.map((line) => `- ${line.replace(/, such as [\d, -]+$/, '')}`);
  const details = [
    `From \`npm run chaos -- ${args}\`, with RabbitMQ ${brokerVersion} and ${MACHINE}.`,
    ...(failures.length > 0 ? [failures.join('\n')] : report.tables.map(markdownTable)),
  ];
  let page = await readFile(PAGE, 'utf8');
  page = replaceBlock(page, `${scenario} runs`, (table) => withRow(table, row));
  page = replaceBlock(page, block, () => details.join('\n\n'));
  await writeFile(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }));
}
