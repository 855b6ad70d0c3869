import type { Delivery } from '../../consuming/channel/delivery.js';
import { Header } from '../../messages/message.js';
import { MAX_DELAY_MS } from '../../primitives/clock.js';
import { CallHeader, positiveInteger } from '../wire/control.js';

// What a request says about its caller: its dialect, whether it wants each value, and how long it waits.

/** Waits are rounded to this, so that requests share their timers. */
const WAIT_STEP_MS = 20;

/** A request that the broker let go just before it expired may arrive this much after its deadline. */
const TRANSIT_MS = 100;

export function speaksNest(delivery: Delivery, isNestHandler: boolean): boolean {
  return isNestHandler || delivery.nestEnvelope !== undefined;
}

export function wantsStream(delivery: Delivery, isNestHandler: boolean): boolean {
  const asked = delivery.ownHeaders[Header.rpcStream];
  return asked === true || asked === 'true' || speaksNest(delivery, isNestHandler);
}

export function isGathered(delivery: Delivery): boolean {
  return delivery.exchange !== '' && delivery.ownHeaders[CallHeader.gather] !== undefined;
}

/** How much longer the caller waits: 0 when it has left, and `undefined` when it set no limit. */
export function remainingMs(delivery: Delivery, isNestHandler: boolean): number | undefined {
  const expirationMs = expirationOf(delivery);
  if (expirationMs === undefined) return undefined;
  const waitedMs = waitedMsOf(delivery);
  if (waitedMs >= expirationMs) return 0;
  const totalMs = allowedMsOf(delivery, isNestHandler);
  if (totalMs === undefined) return undefined;
  return Math.max(Math.min(totalMs - waitedMs + (waitedMs % WAIT_STEP_MS), MAX_DELAY_MS), 1) | 0;
}

/**
 * When the caller stops waiting, in epoch milliseconds. Only the caller's own clock covers the wait in the queue. The
 * broker delivers no expired request, so a stated time before the arrival shows that the two clocks disagree.
 */
export function deadline(delivery: Delivery, isNestHandler: boolean): number | undefined {
  const allowedMs = allowedMsOf(delivery, isNestHandler);
  if (allowedMs === undefined) return undefined;
  const arrivedAt = delivery.consumerChannel.clock.now() - waitedMsOf(delivery);
  const latest = Math.floor(arrivedAt + allowedMs);
  const stated = positiveInteger(delivery.ownHeaders[CallHeader.deadline]);
  return stated === undefined || stated < arrivedAt - TRANSIT_MS ? latest : Math.min(stated, latest);
}

export function hasCallerLeft(delivery: Delivery, isNestHandler: boolean): boolean {
  return (allowedMsOf(delivery, isNestHandler) ?? Infinity) - waitedMsOf(delivery) <= WAIT_STEP_MS;
}

/** The time counts from the arrival, so it holds whatever the caller's clock says. Nothing is given up before its end. */
function allowedMsOf(delivery: Delivery, isNestHandler: boolean): number | undefined {
  const expirationMs = expirationOf(delivery);
  if (expirationMs === undefined || !wantsStream(delivery, isNestHandler)) return expirationMs;
  // A stream's expiration bounds only the wait for its start, so its deadline has a header.
  return positiveInteger(delivery.ownHeaders[CallHeader.timeLeft]);
}

function waitedMsOf({ consumerChannel, arrivedAt }: Delivery): number {
  return consumerChannel.clock.elapsed() - arrivedAt;
}

function expirationOf(delivery: Delivery): number | undefined {
  const statedMs = Number(delivery.message.properties.expiration);
  // An expiration of 0 asks for a consumer that is free at once, not for an instant answer.
  return statedMs > 0 ? statedMs : undefined;
}
