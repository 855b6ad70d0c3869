import type { FaultKind } from './messaging/faults.js';
import { MESSAGING } from './messaging/run.js';
import type { FaultKind as OutboxFaultKind } from './outbox/faults.js';
import { OUTBOX } from './outbox/run.js';
import type { Profile } from './rig/scenario.js';
import type { FaultKind as ShopFaultKind } from './shop/faults.js';
import { SHOP } from './shop/run.js';

const ONE_NODE = { scenario: MESSAGING, nodes: 1, rounds: 1, perSecond: 200, prefetch: 20 };

const MESSAGING_PROFILES = {
  full: {
    ...ONE_NODE,
    nodes: 3,
    messages: 100_000,
    faults: {
      cut: 9,
      'brief-cut': 8,
      'long-cut': 1,
      stall: 4,
      'long-stall': 1,
      'follower-kill': 1,
      'leader-kill': 2,
      'majority-loss': 1,
      'full-restart': 1,
      'full-kill': 1,
      'memory-alarm': 1,
      'worker-sigkill': 5,
      'worker-sigterm': 4,
      'sigterm-in-stall': 1,
      'killer-message': 1,
      'deaths-at-boot': 1,
      'full-queue': 1,
      'poison-export': 2,
      'poison-replay': 2,
      'dependency-outage': 1,
      'abandoned-streams': 2,
    },
  },
  short: {
    ...ONE_NODE,
    messages: 10_000,
    faults: {
      cut: 1,
      'brief-cut': 1,
      stall: 1,
      'full-kill': 1,
      'memory-alarm': 1,
      'worker-sigkill': 1,
      'worker-sigterm': 1,
      'deaths-at-boot': 1,
      'full-queue': 1,
      'poison-export': 1,
      'poison-replay': 1,
      'dependency-outage': 1,
      'abandoned-streams': 1,
    },
  },
  unsafe: { ...ONE_NODE, messages: 1000, faults: { 'worker-sigkill': 2 }, isUnsafe: true },
  // No app is restarted here, since that would hide a leak.
  memory: { ...ONE_NODE, rounds: 10, messages: 100_000, prefetch: 200, faults: { cut: 2, 'brief-cut': 1 } },
} satisfies Record<string, Profile<FaultKind>>;

const WITH_A_DATABASE = { ...ONE_NODE, scenario: OUTBOX, perSecond: 400 };

const OUTBOX_PROFILES = {
  outbox: {
    ...WITH_A_DATABASE,
    messages: 100_000,
    checkouts: 10_000,
    faults: {
      'writer-kill': 6,
      'writer-freeze': 3,
      'relay-kill': 5,
      'relay-freeze': 5,
      'relay-sigterm': 2,
      'worker-kill': 6,
      'worker-sigterm': 2,
      'worker-freeze': 4,
      'worker-long-freeze': 2,
      cut: 5,
      'brief-cut': 3,
      stall: 3,
      'broker-restart': 1,
      'broker-kill': 1,
      'database-restart': 2,
      'database-kill': 2,
      'database-half-open': 2,
      failover: 2,
      'failover-half-open': 1,
      'failover-read-only': 1,
    },
  },
  'outbox-short': {
    ...WITH_A_DATABASE,
    messages: 3000,
    checkouts: 300,
    faults: {
      'writer-kill': 1,
      'relay-kill': 1,
      'relay-freeze': 1,
      'worker-kill': 1,
      'worker-long-freeze': 1,
      cut: 1,
      'broker-kill': 1,
      'database-restart': 1,
      'database-half-open': 1,
      failover: 1,
    },
  },
  'no-inbox': { ...WITH_A_DATABASE, messages: 500, faults: { 'worker-kill': 2, cut: 1 }, isUnsafe: true },
} satisfies Record<string, Profile<OutboxFaultKind>>;

const MYSQL_PROFILES = {
  mysql: { ...OUTBOX_PROFILES.outbox, engine: 'mysql' },
  mariadb: { ...OUTBOX_PROFILES.outbox, engine: 'mariadb' },
  // The broker's faults are the same on any database.
  'mysql-short': {
    ...WITH_A_DATABASE,
    engine: 'mysql',
    messages: 1500,
    checkouts: 100,
    faults: {
      'relay-kill': 1,
      'worker-kill': 1,
      'database-kill': 1,
      'database-half-open': 1,
      'failover-read-only': 1,
    },
  },
} satisfies Record<string, Profile<OutboxFaultKind>>;

const THE_SHOP = { ...ONE_NODE, scenario: SHOP, perSecond: 10, messages: 0 };

const SHOP_PROFILES = {
  shop: { ...THE_SHOP, faults: { outage: 1, failover: 1 } },
  'shop-lagging': { ...THE_SHOP, faults: { outage: 1, 'lagging-failover': 1 } },
} satisfies Record<string, Profile<ShopFaultKind>>;

export const PROFILES = { ...MESSAGING_PROFILES, ...OUTBOX_PROFILES, ...MYSQL_PROFILES, ...SHOP_PROFILES };
