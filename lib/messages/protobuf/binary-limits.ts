import { type DescField, type DescMessage, ScalarType } from '@bufbuild/protobuf';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import { type BodyLimits, excessOf, limitsFor, MAX_DEPTH, USUAL_LIMITS } from '../codecs/body-limits.js';
import { malformed } from '../codecs/codec.js';

/** A message takes at least two bytes and a value one, so a shorter body passes no limit. */
const SHORTEST_EXCESS = Math.min(2 * USUAL_LIMITS.containers, USUAL_LIMITS.values);

/** Throws an `UnreadableError` for a binary body that holds too much, without building any of its values. */
export function checkLimits(type: DescMessage, bytes: Uint8Array): void {
  if (bytes.length >= SHORTEST_EXCESS) new Count(limitsFor(bytes.length)).message(type, bytes, 1);
}

class Count {
  private readonly totals = { values: 0, containers: 0 };

  constructor(private readonly limits: BodyLimits) {}

  /** `type` is `undefined` for a map's entry, whose field 2 holds a `mapValue`. */
  message(type: DescMessage | undefined, bytes: Uint8Array, depth: number, mapValue?: DescMessage): void {
    if (depth > 2 * MAX_DEPTH) throw malformed(`the body is nested more than ${MAX_DEPTH} levels deep`);
    if (type) this.add('containers', 1);
    const reader = new BinaryReader(bytes);
    while (reader.pos < reader.len) {
      const [number, wireType] = reader.tag();
      this.add('values', 1);
      // The fields of a group follow in place, up to its end tag.
      if (wireType === WireType.StartGroup) this.add('containers', 1);
      else if (wireType === WireType.LengthDelimited) {
        const field = type?.fields.find((candidate) => candidate.number === number);
        const content = reader.bytes();
        if (field) this.field(field, content, depth);
        else if (mapValue && number === 2) this.message(mapValue, content, depth + 1);
      } else if (wireType !== WireType.EndGroup) reader.skip(wireType, number);
    }
  }

  private field(field: DescField, content: Uint8Array, depth: number): void {
    if (field.fieldKind === 'map') this.message(undefined, content, depth + 1, field.message);
    else if (field.message) this.message(field.message, content, depth + 1);
    else if (field.fieldKind === 'list') this.add('values', packedCount(field.scalar, content));
  }

  private add(kind: 'values' | 'containers', count: number): void {
    if ((this.totals[kind] += count) > this.limits[kind])
      throw malformed(`the body ${excessOf(this.limits, kind)}`);
  }
}

/** `scalar` is `undefined` for an enum, which is a varint. */
function packedCount(scalar: ScalarType | undefined, content: Uint8Array): number {
  const { STRING, BYTES, DOUBLE, FIXED64, SFIXED64, FLOAT, FIXED32, SFIXED32 } = ScalarType;
  if (scalar === STRING || scalar === BYTES) return 0;
  if (scalar === DOUBLE || scalar === FIXED64 || scalar === SFIXED64) return content.length / 8;
  if (scalar === FLOAT || scalar === FIXED32 || scalar === SFIXED32) return content.length / 4;
  let count = 0;
  for (const byte of content) if (byte < 0x80) count++;
  return count;
}
