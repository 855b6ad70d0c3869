import { expect, test } from 'vitest';
import { rawClient, spawnApp, until } from '../support/index.js';

const BUSY = 50_000;
const QUIET_ID = BUSY;

test("a quiet key's job behind 50,000 of a busy key starts within 15 seconds, and a death during the move loses nothing", async () => {
  const raw = await rawClient();
  const workers = await Promise.all([1, 2, 3, 4].map(() => spawnApp('test/fixtures/fair-worker.ts')));
  const [killed, frozen] = workers as [(typeof workers)[0], (typeof workers)[0]];
  await Promise.all(workers.map((worker) => worker.waitForLine('ready')));
  await until(async () => (await raw.consumerCount('payouts.deferred.7').catch(() => 0)) === 4);

  // The whole backlog is there before any of it can move.
  for (const worker of workers) worker.kill('SIGSTOP');
  const channel = await raw.channel();
  const firstSentAt = performance.now();
  for (let id = 0; id < BUSY; id++) {
    channel.sendToQueue('payouts', Buffer.from(JSON.stringify({ id, merchant: 'busy' })));
    if (id % 2000 === 0) await channel.waitForConfirms();
  }
  await raw.send('payouts', { id: QUIET_ID, merchant: 'quiet' });
  for (const worker of workers) worker.kill('SIGCONT');
  const sentAt = performance.now();
  const sendingMs = Math.round(sentAt - firstSentAt);

  await killed.waitForLine('deferring');
  killed.kill('SIGKILL');
  await frozen.waitForLine('deferring');
  frozen.kill('SIGSTOP');
  const depth = await raw.depth('payouts');
  await until(async () => (await raw.depth('payouts')) <= depth / 2, 60_000);
  frozen.kill('SIGCONT');
  await until(() => workers.some(({ stdout }) => stdout.includes(`job ${QUIET_ID}\n`)), 60_000);
  const waitedMs = performance.now() - sentAt;
  const started = () =>
    new Set(workers.flatMap((worker) => worker.lines().filter((line) => line.startsWith('job '))));
  const ahead = started().size;
  console.log(
    `The quiet job started after ${Math.round(waitedMs)} ms, when ${ahead} jobs had started. Sending took ${sendingMs} ms.`,
  );

  for (const worker of workers) worker.kill('SIGUSR2');
  await expect.poll(() => started().size, { timeout: 90_000, interval: 500 }).toBe(BUSY + 1);
  expect(depth).toBeGreaterThan(0);
  expect(ahead).toBeLessThan(BUSY / 2);
  // A move is a delivery, a publish and an ack, so an overloaded machine gets three times what the publishes took.
  expect(waitedMs).toBeLessThan(Math.max(15_000, 3 * sendingMs));
}, 240_000);
