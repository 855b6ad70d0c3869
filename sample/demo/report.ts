import type { LineReport } from './order-import.js';

/** Prints one line. Text from an order cannot move the cursor or start another. */
export function print(text: string): void {
  console.log(text.replace(/\p{Cc}/gu, '?'));
}

export function printReport(reports: LineReport[]): void {
  print('');
  for (const { number, orderId, result, story } of reports) {
    print(`Line ${number}${orderId ? `, order ${orderId}` : ''}: ${result}`);
    for (const text of story) print(`  ${text}`);
  }
  const count = (result: LineReport['result']): string =>
    `${reports.filter((report) => report.result === result).length} ${result}`;
  print('');
  print(`${count('confirmed')}, ${count('cancelled')}, ${count('refused')}, ${count('unfinished')}`);
}
