import { execFile } from 'node:child_process';
import { delimiter } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const inRoot = (path: string) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** Debian's own Python, since that is the one for which python3-pika is installed. */
export const PYTHON = process.env.WARREN_PYTHON ?? '/usr/bin/python3';
export const JARS =
  process.env.WARREN_JAVA_CLASSPATH ??
  ['amqp-client', 'slf4j-api', 'slf4j-nop'].map((name) => `/usr/share/java/${name}.jar`).join(delimiter);
export const JAVA_SOURCE = inRoot('test/clients/programs/JavaPeer.java');
export const JAVA_CLASSES = inRoot('build/java-peer');

export const run = (program: string, args: string[]) =>
  promisify(execFile)(program, args, { timeout: 100_000 });

/** A message as a peer read it. Each header is described with its type in the peer's language. */
export interface Described {
  properties: Record<string, string>;
  headers: Record<string, string>;
  body: string;
}

/** `send` describes what it sent, `take` what it took, and `call` the reply. `serve` answers and describes one request. */
type Command = 'send' | 'take' | 'call' | 'serve';

const peer =
  (program: string, ...first: string[]) =>
  async (command: Command, url: string, queue: string): Promise<Described> => {
    const { stdout } = await run(program, [...first, command, url, queue]);
    const described: Described = { properties: {}, headers: {}, body: '' };
    for (const [kind, name = '', value = ''] of stdout.split('\n').map((line) => line.split('\t'))) {
      if (kind === 'body') described.body = value;
      if (kind === 'properties' || kind === 'headers') described[kind][name] = value;
    }
    return described;
  };

export const pika = peer(PYTHON, inRoot('test/clients/programs/pika_peer.py'));
export const java = peer(
  'java',
  '-XX:TieredStopAtLevel=1',
  '-cp',
  JAVA_CLASSES + delimiter + JARS,
  'JavaPeer',
);
