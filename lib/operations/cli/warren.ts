#!/usr/bin/env node
import 'reflect-metadata';
import { AmqplibTransport } from '../../broker/amqplib/amqplib-transport.js';
import { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import { EXIT } from './invocation.js';
import { runWarren } from './program.js';

/** The first signal lets the work end in order. A second one ends the process, which loses nothing either. */
function interruption(): AbortSignal {
  const controller = new AbortController();
  const interrupt = (): void => {
    if (controller.signal.aborted) process.exit(EXIT.interrupted);
    controller.abort();
  };
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt);
  return controller.signal;
}

const { stderr } = process;
const stdout = { isTTY: process.stdout.isTTY, write: process.stdout.write.bind(process.stdout) };
// What an app prints as it loads must not get into the result.
process.stdout.write = stderr.write.bind(stderr);
// A reader that has gone, as `head` does, is reported to the writer, and must not end the process in mid-work.
process.stdout.on('error', ignore);
stderr.on('error', ignore);

const clock = new Clock();
const code = await runWarren(process.argv.slice(2), {
  env: process.env,
  stdin: process.stdin,
  stdout,
  stderr,
  clock,
  transport: new AmqplibTransport(clock),
  interruption,
});
await new Promise((flushed) => stdout.write('', flushed));
await new Promise((flushed) => stderr.write('', flushed));
// An app's module may have started timers as it loaded.
process.exit(code);
