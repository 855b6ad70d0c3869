import { Module, type Type } from '@nestjs/common';
import { RabbitTestingModule } from 'nestjs-warren/testing';
import { NoBrokerError, startBroker, type Broker } from '../../scripts/broker/index.js';
import { OperationsModule } from '../operations/operations.module.js';
import { ShopModule } from '../shop.module.js';
import { Journal } from './journal.js';
import { OrderImport } from './order-import.js';

// This folder lets the shop run on any machine and tell what happened. An app of your own needs none of it.

@Module({ imports: [ShopModule, OperationsModule], providers: [Journal, OrderImport] })
class DemoModule {}

@Module({ imports: [DemoModule, RabbitTestingModule] })
class InMemoryDemoModule {}

/** Uses the broker at `RABBITMQ_URL`, or else starts a private one, or else runs on the in-memory broker. */
export async function prepareDemo(): Promise<{ root: Type; broker?: Broker }> {
  if (process.env.RABBITMQ_URL) return { root: DemoModule };
  try {
    const broker = await startBroker({ installSystemPackage: false });
    process.env.RABBITMQ_URL = broker.url;
    return { root: DemoModule, broker };
  } catch (error) {
    if (!(error instanceof NoBrokerError)) throw error;
    console.error(
      `${error.message}\nThis run uses the in-memory broker of nestjs-warren/testing, not RabbitMQ.`,
    );
    return { root: InMemoryDemoModule };
  }
}
