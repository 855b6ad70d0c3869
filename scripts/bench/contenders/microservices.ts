import { Controller, Logger, type Type, ValidationPipe } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  type ClientProxy,
  ClientProxyFactory,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  RmqContext,
  type RmqOptions,
  RmqRecord,
  Transport,
} from '@nestjs/microservices';
import type { Channel, Message } from 'amqplib';
import { lastValueFrom } from 'rxjs';
import { type Contender, HEADERS, type Order, type Running, type Setup } from '../contender.js';
import { CheckedOrder, loggerFor, moduleOf } from './nest-app.js';

function transport(
  { url, prefetch, features }: Setup,
  queue: string,
  options: RmqOptions['options'],
): RmqOptions {
  const socketOptions = { connectionOptions: { noDelay: true } };
  const tuning = features.includes('defaults') ? {} : { prefetchCount: prefetch, socketOptions, ...options };
  return { transport: Transport.RMQ, options: { urls: [url], queue, noAssert: true, ...tuning } };
}

async function serve(setup: Setup, queue: string, controller: Type): Promise<Running> {
  const options = { ...transport(setup, queue, { noAck: false }), logger: loggerFor(setup) };
  const service = await NestFactory.createMicroservice(moduleOf({ controllers: [controller] }), options);
  await service.listen();
  return service;
}

async function connect(setup: Setup, persistent: boolean): Promise<ClientProxy> {
  const client = ClientProxyFactory.create(transport(setup, setup.queues[0], { persistent }));
  await client.connect();
  return client;
}

/** By default this transport consumes without acks. */
function acknowledger({ features }: Setup): (context: RmqContext) => void {
  if (features.includes('defaults')) return () => undefined;
  return (context) => (context.getChannelRef() as Channel).ack(context.getMessage() as Message);
}

function wrapper({ features }: Setup): (order: Order) => unknown {
  // The type admits only strings as header values, and the transport passes on any.
  const headers = HEADERS as object as Record<string, string>;
  return features.includes('headers') ? (order) => new RmqRecord(order, { headers }) : (order) => order;
}

Logger.overrideLogger(['error']);

export const contender: Contender = {
  async consume(setup, handle) {
    const ack = acknowledger(setup);
    @Controller()
    class Orders {
      @EventPattern<string>('order')
      async take(@Payload() order: Order, @Ctx() context: RmqContext): Promise<void> {
        try {
          handle(order);
          ack(context);
        } catch {
          (context.getChannelRef() as Channel).nack(context.getMessage() as Message);
        }
      }
    }
    @Controller()
    class CheckedOrders {
      @EventPattern<string>('order')
      async take(
        @Payload(new ValidationPipe({ transform: true })) order: CheckedOrder,
        @Ctx() context: RmqContext,
      ): Promise<void> {
        handle(order);
        ack(context);
      }
    }
    // This transport reads one queue for each microservice.
    const controller = setup.features.includes('validation') ? CheckedOrders : Orders;
    const services = await Promise.all(setup.queues.map((queue) => serve(setup, queue, controller)));
    return { close: () => Promise.all(services.map((service) => service.close())) };
  },

  async publisher(setup) {
    const client = await connect(setup, true);
    const wrap = wrapper(setup);
    return {
      send: (order) => lastValueFrom(client.emit('order', wrap(order)), { defaultValue: undefined }),
      close: async () => client.close(),
    };
  },

  async rpc(setup) {
    const [ack, wrap] = [acknowledger(setup), wrapper(setup)];
    @Controller()
    class Echo {
      @MessagePattern('order')
      async answer(@Payload() order: Order, @Ctx() context: RmqContext): Promise<Order> {
        ack(context);
        return order;
      }
    }
    const service = await serve(setup, setup.queues[0], Echo);
    const client = await connect(setup, false);
    return {
      send: (order) => lastValueFrom(client.send('order', wrap(order))),
      close: () => Promise.all([client.close(), service.close()]),
    };
  },
};
