import type { Report, Table } from '../rig/scenario.js';
import { endedRightly, type OrderEvidence, violations } from './checker.js';
import type { Stage } from './stage.js';
import { fateOf } from './workload.js';

export function report({ rig, orders: byNumber, placed, figures }: Stage): Report {
  const orders = [...byNumber.values()];
  const count = (is: (order: OrderEvidence) => boolean): number => orders.filter(is).length;
  const isWrong = (order: OrderEvidence): boolean => order.isStored && !endedRightly(order);
  const summary = {
    Seconds: rig.seconds,
    'Orders stored': count(({ isStored }) => isStored),
    'Ended correctly': count((order) => order.isStored && endedRightly(order)),
    'Charged twice': count(({ payments }) => payments.filter((cents) => cents > 0).length > 1),
    'Parked or left': orders.flatMap(({ leftIn }) => leftIn).length,
  };
  const table: Table = [
    ['Figure', 'Count'],
    ['Orders placed', placed],
    ['Orders accepted', count(({ wasAccepted }) => wasAccepted)],
    ...Object.entries(summary),
    ['Orders of which the failover lost a commit', count(({ lostACommit }) => lostACommit)],
    ['Orders lost whole', count(({ lostACommit, isStored }) => lostACommit && !isStored)],
    [
      'Orders lost whole, and charged all the same',
      count(({ isStored, payments }) => !isStored && payments.length > 0),
    ],
    ['Orders stored that ended wrongly or never', count(isWrong)],
    [
      'Of those, due and never charged',
      count((order) => isWrong(order) && fateOf(order.n) === 'paid' && order.payments.length === 0),
    ],
    ...figures,
  ];
  return { summary, tables: [table], violations: [...violations(orders), ...rig.allProblems()] };
}
