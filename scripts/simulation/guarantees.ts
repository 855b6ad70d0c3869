/** Each promise of the manual that a run checks. A failure names one. */
export const GUARANTEES = {
  'nothing lost': 'A publish that resolved is handled or parked, at least once.',
  'no phantom':
    'Only what was sent arrives, and nothing that failed with maybeDelivered: false or was rolled back.',
  'no needless duplicate': 'Without a fault, a message is handled once.',
  'one effect': "An inbox handler's writes take effect once.",
  'sent if committed':
    'A message in a transaction is sent after the commit, always with one id, unless it is cancelled or a failover loses it.',
  'outbox order': "One key's messages first reach the broker in the order of their commits.",
  'never early': 'A scheduled message leaves no earlier than its time.',
  'an outage parks nothing': 'An inbox parks a message only for a fault of its own.',
  'a saga ends once':
    'Each step gets the state of the one before, a timeout runs only while it is set and due, and nothing runs after the end.',
  'each occurrence once':
    'A recurring job gets one message for each occurrence, never early, and no run starts beside another or after its success.',
  'order by key': "Messages with one key run one at a time, in the queue's order.",
  'fair turns':
    "Before and after the faults, a quiet key's job does not wait for a busy key's backlog. Only a busy key's jobs are deferred, and never from a short backlog.",
  'every call ends': 'Every publish and call ends by its deadline, and a call gets its own answer.',
  'one answer each':
    'A gather gets at most one answer from each instance, and without a fault one from every instance.',
  'limits hold':
    'Concurrency, prefetch, batch sizes, rate limits, attempts, retry delays and the buffer keep to their options.',
  'shared limits hold': 'Over all instances, no window and no moment exceeds a shared limit.',
  'a pause holds':
    'A stored pause stops every instance that reaches the broker within five seconds, and one that starts later takes nothing.',
  'health tells the truth':
    'Health is up when all works, and down when the broker is away or a consumer is missing.',
  'all drains': 'Once the faults stop, all work ends without anybody restarting anything.',
  'clean shutdown': 'A shutdown ends in time, and leaves no timer, channel or connection.',
  'no crash':
    'Nothing throws out of a callback, leaves a rejection unhandled, spins, or breaks the protocol.',
} as const;

export type Guarantee = keyof typeof GUARANTEES;

export interface Violation {
  readonly guarantee: Guarantee;
  readonly detail: string;
  /** The words by which the trace's lines about it are found, such as a message's id or an instance's name. */
  readonly subjects: readonly string[];
}
