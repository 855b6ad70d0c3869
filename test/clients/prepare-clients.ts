import { JARS, JAVA_CLASSES, JAVA_SOURCE, PYTHON, run } from './foreign-clients.js';

const REMEDY =
  'On Debian or Ubuntu, run: apt-get install python3-pika librabbitmq-client-java default-jdk-headless. ' +
  'Elsewhere, set WARREN_PYTHON to a Python that has pika, and WARREN_JAVA_CLASSPATH to the jars of the Java client.';

/** Fails the run before a broker is started, when a client is missing. */
export default async function prepareClients(): Promise<void> {
  const demand = (what: string, program: string, args: string[]) =>
    run(program, args).catch((cause: unknown) => {
      throw new Error(`These tests need ${what}. ${REMEDY}`, { cause });
    });
  await demand('pika', PYTHON, ['-c', 'import pika']);
  await demand("a JDK and RabbitMQ's Java client", 'javac', ['-cp', JARS, '-d', JAVA_CLASSES, JAVA_SOURCE]);
}
