/** The longest AMQP short string: names, routing keys and most properties. */
export const MAX_SHORT_BYTES = 255;

export function fitsShort(text: string): boolean {
  return text.length <= MAX_SHORT_BYTES / 3 || Buffer.byteLength(text) <= MAX_SHORT_BYTES;
}

/** Cuts to at most `maxBytes` of UTF-8, never inside a character. */
export function cutToBytes(text: string, maxBytes: number): string {
  if (text.length * 3 <= maxBytes || Buffer.byteLength(text) <= maxBytes) return text;
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(maxBytes));
  return text.slice(0, read);
}

const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Escapes line breaks and terminal controls, so that text from a message stays inside its line. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => (character === '\n' ? '\\n' : escaped(character)));
}

/** Escapes all but ASCII in JSON text. The values stay the same, and no console's code page can change them. */
export function asciiJson(json: string): string {
  return json.replace(/[\u007f-\uffff]/g, escaped);
}

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** The call frames of an error without its message, which could imitate a log line. */
export function stackFrames(error: unknown): string | undefined {
  try {
    if (!(error instanceof Error) || typeof error.stack !== 'string') return undefined;
    const name = String(error.name);
    const start = error.stack.indexOf(error.message, error.stack.startsWith(name) ? name.length : 0);
    if (start < 0) return undefined;
    const lines = error.stack.slice(start + error.message.length).split('\n');
    const frames = lines.filter((line) => line.startsWith('    at ')).map(printable);
    return frames.length > 0 ? [printable(name), ...frames].join('\n') : undefined;
  } catch {
    return undefined;
  }
}
