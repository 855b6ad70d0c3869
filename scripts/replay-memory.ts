// Replays many parked messages with the built `warren` command, and prints its memory as it goes.
// Usage: npm run build && node --import @oxc-node/core/register scripts/replay-memory.ts [COUNT]
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'amqplib';
import { startBroker } from './broker/index.js';

const count = Number(process.argv[2] ?? 100_000);
const BODY = Buffer.alloc(1024, 'x');
const QUORUM = { arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': 2_147_483_647 } };
/** Loaded into the command. It collects garbage first, so that the heap figure is what is in use. */
const ANSWER_WITH_MEMORY = `process.on('message', () => { gc(); process.send(process.memoryUsage()); })`;

const mib = (bytes: number): string => (bytes / 2 ** 20).toFixed(0).padStart(4);

const broker = await startBroker();
try {
  const connection = await connect(broker.url, { noDelay: true });
  const channel = await connection.createConfirmChannel();
  const depth = async (queue: string): Promise<number> => (await channel.checkQueue(queue)).messageCount;
  for (const queue of ['jobs', 'jobs.poison']) await channel.assertQueue(queue, QUORUM);
  const headers = { 'X-Original-Queue': 'jobs', 'X-Poison-Reason': 'handler', 'X-Poison-Error': 'no' };
  for (let number = 1; number <= count; number++) {
    channel.sendToQueue('jobs.poison', BODY, { messageId: String(number), persistent: true, headers });
    if (number % 1000 === 0 || number === count) await channel.waitForConfirms();
  }

  const flags = ['--expose-gc', '--import', `data:text/javascript,${encodeURIComponent(ANSWER_WITH_MEMORY)}`];
  const command = ['dist/esm/operations/cli/warren.js', 'poison', 'replay', 'jobs', '--url', broker.url];
  const child = spawn(process.execPath, [...flags, ...command], { stdio: ['ignore', 1, 'ignore', 'ipc'] });
  const exited = once(child, 'exit');
  const start = performance.now();
  for (let tenth = 1; tenth < 10 && child.connected;) {
    await new Promise((resolve) => setTimeout(resolve, 100));
    const replayed = await depth('jobs');
    if (replayed < (tenth * count) / 10 || !child.connected) continue;
    tenth++;
    child.send('memory');
    const [usage] = (await Promise.race([
      once(child, 'message'),
      exited.then(() => []),
    ])) as NodeJS.MemoryUsage[];
    if (usage)
      console.log(
        `${String(replayed).padStart(7)} replayed: heap ${mib(usage.heapUsed)} MiB, resident ${mib(usage.rss)} MiB`,
      );
  }
  await exited;
  const seconds = ((performance.now() - start) / 1000).toFixed(0);
  const [replayed, left] = [await depth('jobs'), await depth('jobs.poison')];
  console.log(`Exit code ${child.exitCode} after ${seconds} s: ${replayed} in jobs, ${left} still parked`);
  if (child.exitCode !== 0 || replayed !== count || left !== 0) process.exitCode = 1;
  await connection.close();
} finally {
  await broker.close();
}
