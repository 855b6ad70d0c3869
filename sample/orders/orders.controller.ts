import {
  BadRequestException,
  Body,
  Controller,
  HttpCode,
  Post,
  ServiceUnavailableException,
} from '@nestjs/common';
import { RabbitError } from 'nestjs-warren';
import type { Order, Price } from '../contracts.js';
import { OrderRefused, OrdersService } from './orders.service.js';

@Controller('orders')
export class OrdersController {
  constructor(private readonly orders: OrdersService) {}

  @Post()
  @HttpCode(202)
  async place(@Body() order: Order | undefined): Promise<Price> {
    if (!order) throw new BadRequestException('Send an order with content-type: application/json.');
    try {
      return await this.orders.place(order);
    } catch (error) {
      if (error instanceof OrderRefused) throw new BadRequestException(error.message);
      throw error instanceof RabbitError ? new ServiceUnavailableException(error.message) : error;
    }
  }
}
