/** These names are stored with messages, so they never change. */
export const Header = {
  correlationId: 'X-Correlation-Id',
  requestId: 'X-Request-ID',
  republishCount: 'X-Republish-Count',
  firstFailureTime: 'X-First-Failure-Time',
  outageTime: 'X-Outage-Time',
  originalExchange: 'X-Original-Exchange',
  originalRoutingKey: 'X-Original-Routing-Key',
  originalQueue: 'X-Original-Queue',
  originalUserId: 'X-Original-User-Id',
  originalDeath: 'X-Original-Death',
  poisonReason: 'X-Poison-Reason',
  poisonError: 'X-Poison-Error',
  poisonHandler: 'X-Poison-Handler',
  poisonErrorClass: 'X-Poison-Error-Class',
  poisonCauses: 'X-Poison-Causes',
  poisonStack: 'X-Poison-Stack',
  probeCount: 'X-Probe-Count',
  discardedTime: 'X-Discarded-Time',
  crashSuspect: 'X-Crash-Suspect',
  crashCount: 'X-Crash-Count',
  schemaVersion: 'X-Schema-Version',
  versionWaitMs: 'X-Version-Wait-Ms',
  rpcStream: 'X-Rpc-Stream',
  rpcSeq: 'X-Rpc-Seq',
  rpcStatus: 'X-Rpc-Status',
  deliveryCount: 'x-delivery-count',
  streamOffset: 'x-stream-offset',
} as const;

export type PoisonReason =
  'attempts-exhausted' | 'malformed' | 'invalid' | 'unhandled' | 'denied' | 'handler' | 'crash-loop';
