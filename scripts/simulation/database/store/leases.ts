import {
  ABSENCE_MS,
  ADOPTION_GAP_MS,
  type Attendance,
  type LeaseClaim,
  type LeaseStore,
} from '../../../../lib/persistence/store/outbox-store.js';
import type { DatabaseClient } from './client.js';
import type { LeaseRow, Tables } from './tables.js';

export function leaseStore(client: DatabaseClient): LeaseStore {
  const { server } = client;
  const { leases } = server.tables;
  const unheld = (expiresMs: number): LeaseRow => ({ instance: '', adopter: null, expiresMs, marker: null });
  return {
    take: (claim, leaseMs) =>
      client.write(() => {
        const { owner, instance, adopter } = claim;
        const { now } = server;
        const lease = leases.get(owner) ?? unheld(now);
        if (adopter && lease.marker !== adopter.marker) return false;
        if (!isHeldBy(lease, claim) && !(adopter ? isAdoptable(lease, now) : lease.expiresMs <= now))
          return false;
        const holder = { instance, adopter: adopter?.owner ?? null, takenBy: client.process.name };
        // The time is rounded down, and a lease must not end early.
        leases.set(owner, { ...lease, ...holder, expiresMs: now + leaseMs + 1 });
        return true;
      }),
    release: (claim) =>
      client.write(() => {
        const lease = leases.get(claim.owner);
        if (lease && isHeldBy(lease, claim)) lease.expiresMs = Math.min(lease.expiresMs, server.now);
      }),
    attendance: () =>
      client.read((tables) => tables.owners.map((owner) => attendanceOf(tables, owner, server.now))),
    mark: (owner, marker, previous) =>
      client.write(() => {
        const lease = leases.get(owner);
        if (lease && lease.marker !== previous) return false;
        leases.set(owner, { ...(lease ?? unheld(server.now)), marker });
        return true;
      }),
    shareMarker: (owner, like) =>
      client.write(() => {
        const marker = leases.get(like)?.marker;
        if (marker) leases.set(owner, { ...(leases.get(owner) ?? unheld(0)), marker });
        return Boolean(marker);
      }),
  };
}

function isHeldBy(lease: LeaseRow, { instance, adopter }: LeaseClaim): boolean {
  return lease.instance === instance && lease.adopter === (adopter?.owner ?? null);
}

function isAdoptable({ expiresMs, adopter }: LeaseRow, now: number): boolean {
  return expiresMs + (adopter === null ? ABSENCE_MS : ADOPTION_GAP_MS) <= now;
}

function attendanceOf(tables: Tables, owner: string, now: number): Attendance {
  const lease = tables.leases.get(owner);
  const { marker = null, adopter = null, expiresMs = -Infinity } = lease ?? {};
  const { rows, blockedKeys } = tables.queueOf(owner);
  const dueMs = Math.min(
    rows.find(({ isHeld }) => !isHeld)?.createdMs ?? Infinity,
    tables.scheduledOf(owner)[0]?.[1].dueMs ?? Infinity,
    ...blockedKeys.values(),
  );
  const longAgo = now - ABSENCE_MS;
  const waiting = dueMs === Infinity ? 'none' : 'later';
  return {
    owner,
    marker,
    adopter,
    isLed: expiresMs > now && adopter === null,
    isAdoptable: lease !== undefined && isAdoptable(lease, now),
    messages: dueMs <= now ? 'due' : waiting,
    isOverdue: dueMs <= longAgo && expiresMs <= (adopter === null ? now : longAgo),
  };
}
