import { performance } from 'node:perf_hooks';
import { Semaphore } from '../../primitives/concurrency.js';
import { RabbitError } from '../../primitives/errors.js';
import { ignore } from '../../primitives/waiting.js';
import type { ConnectRequest, RawConnection } from '../port.js';
import { Amqp10Connection } from './amqp10-connection.js';

/** One failed login answers for all the queues that are due. */
const LOGIN_PAUSE_MS = 4000;
const NO_CREDIT = { 'x-credit': { credit: { '!': 'long', value: 0 }, drain: false } };

/**
 * Only a consumer or a `get` restarts a quorum queue's `expires` time. An ordinary one takes a message, and returning
 * that raises its delivery count and may move it. So this attaches and cancels a consumer that has no credit. RabbitMQ 3
 * has an argument for that. RabbitMQ 4 has it only in AMQP 1.0, which it serves on the same port.
 */
export class QueueRenewer {
  private readonly turns = new Semaphore(1);
  private amqp10: Amqp10Connection | undefined;
  private failedLogin: { readonly error: unknown; readonly until: number } | undefined;
  private isClosed: boolean = false;

  constructor(
    private readonly connection: Pick<RawConnection, 'serverVersion' | 'openChannel'>,
    private request: ConnectRequest,
    private readonly lost: AbortSignal,
  ) {}

  renew(queue: string): Promise<void> {
    return this.turns.run(async () => {
      const { serverVersion } = this.connection;
      if (this.isClosed || this.lost.aborted)
        throw new RabbitError('CONNECTION_LOST', 'The connection is closed');
      if (serverVersion.startsWith('3.')) return this.consumeWithoutCredit(queue);
      if (Number.parseInt(serverVersion) >= 4) return this.attachWithoutCredit(queue);
      throw new RabbitError('PRECONDITION_FAILED', `The broker's version "${serverVersion}" is not known`);
    });
  }

  /** The next login uses it. */
  updateSecret(password: string): void {
    this.request = { ...this.request, endpoint: { ...this.request.endpoint, password } };
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.amqp10?.close();
  }

  private async consumeWithoutCredit(queue: string): Promise<void> {
    const channel = await this.connection.openChannel('plain', {});
    try {
      const request = { queue, arguments: NO_CREDIT, delivered: ignore, cancelled: ignore };
      await channel.cancel(await channel.consume(request));
    } finally {
      await channel.close();
    }
  }

  private async attachWithoutCredit(queue: string): Promise<void> {
    if (!this.amqp10?.isOpen) {
      if (this.failedLogin && performance.now() < this.failedLogin.until) throw this.failedLogin.error;
      this.amqp10 = new Amqp10Connection(this.request, this.lost);
      await this.amqp10.logIn().catch((error: unknown) => {
        this.failedLogin = { error, until: performance.now() + LOGIN_PAUSE_MS };
        throw error;
      });
    }
    await this.amqp10.visit(queue);
  }
}
