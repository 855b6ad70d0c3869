import type { Report, Table } from './scenario.js';

const text = (cell: string | number): string =>
  typeof cell === 'number' ? cell.toLocaleString('en', { maximumFractionDigits: 0 }) : cell;

export function markdownTable(table: Table): string {
  const cells = table.map((row) => row.map(text));
  const widths = cells[0]!.map((_, column) => Math.max(3, ...cells.map((row) => row[column]?.length ?? 0)));
  const line = (row: readonly string[]): string =>
    `| ${widths.map((width, column) => (row[column] ?? '')[column === 0 ? 'padEnd' : 'padStart'](width)).join(' | ')} |`;
  const rule = widths.map((width, column) =>
    column === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`,
  );
  return [cells[0]!, rule, ...cells.slice(1)].map(line).join('\n');
}

export function printed({ tables, violations }: Report): string {
  const verdict = violations.length === 0 ? 'PASSED' : violations.map((line) => `FAILED: ${line}`).join('\n');
  return [...tables.map(markdownTable), verdict].join('\n\n');
}

/** Adds a row to a table, in place of the one whose first two cells are the same. */
export function withRow(block: string, row: Report['summary']): string {
  const cells = Object.values(row).map(text);
  const others = block
    .split('\n')
    .slice(2)
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    )
    .filter((other) => other[0] !== cells[0] || other[1] !== cells[1]);
  return markdownTable([Object.keys(row), ...others, cells]);
}
