import { CORES, RELEASE, writeBlock } from '../docs-page.js';
import { withRow } from './rig/markdown.js';
import type { Report } from './rig/scenario.js';

export const MACHINE = `Node ${process.version} on ${CORES}`;

export interface RunLabel {
  readonly scenario: string;
  readonly args: string;
  readonly brokerVersion: string;
  /** Whether the apps ran on the first release, and not on the working tree. */
  readonly isReleased: boolean;
}

/** Puts a run's row in its scenario's table. */
export function writeDocs(report: Report, label: RunLabel): Promise<void> {
  const row = {
    'After `npm run chaos --`': `\`${label.args}\``,
    RabbitMQ: label.brokerVersion,
    'Release and machine': `${label.isReleased ? '0.1.0' : RELEASE}, ${CORES}`,
    ...report.summary,
    Result: report.violations.length === 0 ? 'passed' : 'failed',
  };
  return writeBlock('docs/chaos.md', `${label.scenario} runs`, (table) => withRow(table, row));
}
