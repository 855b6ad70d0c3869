import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import { MAX_BODY_BYTES } from '../../lib/operations/dashboard/protocol.js';
import { jsonMistake } from '../../lib/poison/json-mistake.js';
import type { ParkedMessageView } from '../../lib/poison/parked-views.js';
import { hexDump, indented, withLineBreaksOf } from '../data/body-text.js';
import { drafts } from '../data/drafts.js';
import { sentence, size } from '../format.js';
import { Code } from './code.js';
import { Placeholder } from './feedback.js';

const HEX_BYTES = 1024;

export function whyNotEditable({
  notEditable,
  encoding,
  isTruncated,
}: ParkedMessageView): string | undefined {
  if (notEditable !== undefined) return sentence(notEditable);
  if (encoding === 'base64') return 'The body is not text.';
  return isTruncated ? `The body is larger than ${size(MAX_BODY_BYTES)}. Use warren poison edit.` : undefined;
}

interface BodyProps {
  readonly message: Pick<ParkedMessageView, 'body' | 'encoding' | 'isTruncated' | 'bodyBytes'>;
  /** How to get all of a body that is cut. */
  readonly remedy?: string;
}

export function MessageBody({ message, remedy = 'Export the message to get all of it.' }: BodyProps): VNode {
  const { body, encoding, isTruncated, bodyBytes } = message;
  const isBinary = encoding === 'base64';
  const text = useMemo(() => (isBinary ? hexDump(body, HEX_BYTES) : indented(body)), [body, isBinary]);
  const isJson = useMemo(() => !isBinary && jsonMistake(body) === undefined, [body, isBinary]);
  if (bodyBytes === 0) return <Placeholder title="The body is empty" />;
  const isCut = isTruncated || (isBinary && bodyBytes > HEX_BYTES);
  return (
    <>
      <Code label="Body" text={text} look={isBinary ? 'columns' : isJson ? 'json' : undefined} />
      {isCut && <p class="card-footer muted small">This is only the start of the body. {remedy}</p>}
    </>
  );
}

interface EditorProps {
  readonly message: ParkedMessageView;
  readonly draftKey: string;
  readonly onSubmit: (body: string) => void;
  readonly onCancel: () => void;
}

export function BodyEditor({ message, draftKey, onSubmit, onCancel }: EditorProps): VNode {
  const [body, setBody] = useState(() => drafts.get(draftKey) ?? indented(message.body));
  const field = useRef<HTMLTextAreaElement>(null);
  const { contentType } = message.properties;
  const isJson = contentType ? /[/+]json\b/i.test(contentType) : /^\s*[[{]/.test(message.body);
  // Text that is pasted from a file may bring its byte-order mark, which nobody can see or delete.
  const text = body.replace(/^([ \t\r\n]*)\ufeff/, '$1');
  const problem = isJson ? jsonMistake(text) : undefined;
  const change = (typed: string): void => {
    drafts.set(draftKey, typed);
    setBody(typed);
  };
  useLayoutEffect(() => field.current?.focus(), []);
  return (
    <>
      <textarea
        ref={field}
        aria-label="Edited body"
        aria-invalid={problem !== undefined}
        aria-describedby="body-problem"
        spellcheck={false}
        rows={14}
        value={body}
        onInput={(event) => change(event.currentTarget.value)}
      />
      <div class="card-footer">
        <span id="body-problem" class="grow small critical" role="status">
          {problem && `This is not JSON: ${problem}`}
        </span>
        <button onClick={onCancel}>Cancel</button>
        <button
          class="primary"
          disabled={problem !== undefined}
          onClick={() => onSubmit(withLineBreaksOf(message.body, text))}
        >
          Replay with this body
        </button>
      </div>
    </>
  );
}
