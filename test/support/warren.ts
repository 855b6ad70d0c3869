import { PassThrough } from 'node:stream';
import { NestFactory } from '@nestjs/core';
import { inject, onTestFailed, onTestFinished } from 'vitest';
import { AmqplibTransport } from '../../lib/broker/amqplib/amqplib-transport.js';
import type { Transport } from '../../lib/broker/port.js';
import { NEST_LISTENER } from '../../lib/nest/rabbit-module.js';
import { runWarren } from '../../lib/operations/cli/program.js';
import { Clock } from '../../lib/primitives/clock.js';
import { spawnApp } from './spawn-app.js';
import { until } from './until.js';
import { testVhost } from './vhost.js';

interface Setup {
  /** `RABBITMQ_URL` is this test's vhost, unless this has the key. */
  env?: NodeJS.ProcessEnv;
  /** Makes the command take its streams for a terminal. */
  isTTY?: boolean;
  clock?: Clock;
  transport?: Transport;
}

/** Starts the `warren` command in this process. It is interrupted when the test ends. */
export async function startWarren(args: string[], setup: Setup = {}) {
  const {
    env = {},
    isTTY = false,
    clock = new Clock(),
    transport = new AmqplibTransport(new Clock()),
  } = setup;
  const needsNoVhost = 'RABBITMQ_URL' in env || ['db', 'outbox', 'saga'].includes(args[0]!);
  const address = needsNoVhost ? {} : { RABBITMQ_URL: (await testVhost()).url };
  const printed = { stdout: '', stderr: '' };
  const output = (name: keyof typeof printed) => ({
    isTTY,
    write(text: string, written?: () => void) {
      printed[name] += text;
      written?.();
    },
  });
  const stdin = Object.assign(new PassThrough(), { isTTY });
  const stop = new AbortController();
  const exited = runWarren(args, {
    env: { ...address, ...env },
    stdin,
    stdout: output('stdout'),
    stderr: output('stderr'),
    clock,
    transport,
    interruption: () => stop.signal,
  })
    .finally(releaseNest)
    .then((code) => ({ code }));
  onTestFailed(() => console.error(`warren ${args.join(' ')} printed:\n${printed.stderr.slice(-6000)}`));
  onTestFinished(async () => {
    stop.abort();
    await exited;
  });

  return Object.assign(printed, {
    stdin,
    exited,
    interrupt: () => stop.abort(),
    /** Waits for a line on either stream, and returns it. */
    waitForLine: (text: string) =>
      until(() => (printed.stdout + printed.stderr).split('\n').find((line) => line.includes(text)), 60_000),
  });
}

/** A command that has read an app keeps Nest from starting any, and later tests share this process. */
function releaseNest() {
  for (const method of ['create', 'createApplicationContext', 'createMicroservice'])
    Reflect.deleteProperty(NestFactory, method);
  Reflect.deleteProperty(globalThis, NEST_LISTENER);
}

/** Runs the `warren` command to its end. With `NODE_OPTIONS`, that takes a process of its own. */
export async function warren(args: string[], setup: Setup & { input?: string | Buffer } = {}) {
  if (setup.env?.NODE_OPTIONS) return warrenProcess(args, setup.env);
  const running = await startWarren(args, setup);
  running.stdin.end(setup.input);
  return resultOf(running);
}

/** Starts the executable, for a test of signals or of what an app does to its process. */
export function spawnWarren(args: string[], env?: NodeJS.ProcessEnv) {
  // To load TypeScript, the command runs from source too.
  if (args.some((arg) => arg.endsWith('.ts'))) return spawnApp('lib/operations/cli/warren.ts', { args, env });
  return spawnApp(inject('bundledCommand'), { args, env, isCompiled: true });
}

/** Runs the executable to its end. */
export async function warrenProcess(args: string[], env?: NodeJS.ProcessEnv) {
  return resultOf(await spawnWarren(args, env));
}

async function resultOf(running: {
  exited: Promise<{ code: number | null }>;
  stdout: string;
  stderr: string;
}) {
  const { code } = await running.exited;
  const { stdout, stderr } = running;
  return { code, stdout, stderr, json: (): any => JSON.parse(stdout) };
}
