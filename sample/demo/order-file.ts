import { readFile } from 'node:fs/promises';
import { decodeBuffer } from 'encoding-sniffer';
import type { Order } from '../contracts.js';

/** A line that is not blank. It holds an order that has not been validated yet, or the reason why it holds none. */
export type OrderLine = { number: number; order: Order } | { number: number; problem: string };

function parse(text: string): { order: Order } | { problem: string } {
  if (text.includes('\0')) return { problem: 'UTF-16 without a byte-order mark; save the file as UTF-8' };
  if (text.includes('\uFFFD')) return { problem: 'not valid UTF-8; save the file as UTF-8' };
  try {
    const value: unknown = JSON.parse(text);
    if (typeof value === 'object' && value && !Array.isArray(value)) return { order: value as Order };
    return { problem: 'not a JSON object; write one order on each line' };
  } catch (error) {
    return { problem: `not JSON: ${(error as Error).message}` };
  }
}

/** Reads a JSON Lines file, in UTF-8 or in UTF-16 with a byte-order mark, and with any line ending. */
export async function readOrderFile(file: string): Promise<OrderLine[]> {
  const bytes = await readFile(file).catch((cause: Error) => {
    throw new Error(`Cannot read the orders in ${file}: ${cause.message}`, { cause });
  });
  const lines: OrderLine[] = [];
  const lineOfId = new Map<unknown, number>();
  const content = decodeBuffer(bytes, { transportLayerEncodingLabel: 'utf-8' });
  for (const [index, line] of content.split(/\r\n|\r|\n/).entries()) {
    // Trimming also removes a byte-order mark, which joined files have on later lines too.
    const text = line.trim();
    if (!text) continue;
    const [number, parsed] = [index + 1, parse(text)];
    const id = 'order' in parsed ? parsed.order.id : undefined;
    const earlier = lineOfId.get(id);
    if (earlier) lines.push({ number, problem: `the id ${id} is already on line ${earlier}` });
    else lines.push({ number, ...parsed });
    if (typeof id === 'string' && !earlier) lineOfId.set(id, number);
  }
  return lines;
}
