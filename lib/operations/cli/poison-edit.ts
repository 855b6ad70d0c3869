import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { decodeText } from '../../messages/codecs/encodings.js';
import { isMeantAsJson, plainBody, textOf, whyNotEditable } from '../../poison/parked-body.js';
import { fingerprintOf, type ParkedMessage } from '../../poison/parked-message.js';
import type { PoisonOptions } from '../../poison/poison-options.js';
import type { PoisonQueues } from '../../poison/poison-queues.js';
import { readBytes } from './files.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';
import { type PoisonFlags, runOnQueues } from './poison-runner.js';

/** Changes one message and replays it. Nothing is held on the broker while the editor is open. */
export async function edit(cli: Invocation, name: string, flags: PoisonFlags): Promise<void> {
  const { dryRun = false, maxDepth, removeHeader = [] } = flags;
  const headers = { ...flags.setHeader, ...Object.fromEntries(removeHeader.map((header) => [header, null])) };
  const editor =
    flags.body === undefined && Object.keys(headers).length === 0 ? chooseEditor(cli) : undefined;
  const given = flags.body === undefined ? undefined : await readBytes(cli, flags.body);

  return runOnQueues(cli, [name], flags, 'removes', async (poison, queue, options) => {
    const message = await onlyMessage(poison, queue, options);
    const obstacle = whyNotEditable(message);
    if (obstacle) throw new CommandError(`the message cannot be edited: ${obstacle}`);
    const old = textOf(plainBody(message), message.properties);
    const draft =
      editor === undefined ? undefined : await editDraft(cli, editor, old, isMeantAsJson(message));
    const saved = draft === undefined ? given : await readBytes(cli, draft);
    const body = saved && old !== undefined ? asTextLike(old, saved) : saved;
    if (draft !== undefined && body === old) {
      await rm(dirname(draft), { recursive: true });
      throw new CommandError('the body was not changed, so the message stays parked');
    }
    const { poisonQueue, republishExchange, signal, onProgress } = options;
    const fingerprint = fingerprintOf(message);
    // The filters alone could choose another message the next time.
    const again = `--fingerprint ${fingerprint} --body ${draft}`;
    const changes = { fingerprint, body, headers, dryRun, maxDepth };
    const result = await poison
      .edit(queue, { ...changes, poisonQueue, republishExchange, signal, onProgress })
      .catch((error: unknown) => {
        if (draft !== undefined)
          cli.note(`Your edit is kept. Correct it, and repeat the command with ${again}`);
        throw error;
      });
    if (draft !== undefined) {
      if (dryRun) cli.note(`Your edit is kept. To replay it, replace --dry-run with ${again}`);
      else await rm(dirname(draft), { recursive: true });
    }
    const what = `${message.messageId === undefined ? 'the message' : `message ${message.messageId}`} to "${queue}"`;
    return {
      result: { ...result, dryRun },
      lines: [`${dryRun ? 'Would replay' : 'Replayed'} ${what}, as edited.`],
    };
  });
}

/** Exact duplicates count as one message, since no filter can tell them apart. The first is edited. */
async function onlyMessage(
  poison: PoisonQueues,
  queue: string,
  options: PoisonOptions,
): Promise<ParkedMessage> {
  let first: string | undefined;
  let hasOthers = false;
  const where = (message: ParkedMessage): boolean => {
    if (options.where?.(message) === false) return false;
    const fingerprint = fingerprintOf(message);
    first ??= fingerprint;
    hasOthers ||= fingerprint !== first;
    return true;
  };
  const { messages, poisonQueue } = await poison.show(queue, { ...options, where, limit: 1 });
  if (!messages[0]) throw new CommandError(`no message in "${poisonQueue}" matches`);
  if (!hasOthers) return messages[0];
  throw new CommandError(
    'several messages match; choose one with --id, or with the --fingerprint that show prints',
  );
}

function chooseEditor(cli: Invocation): string {
  const fallback = process.platform === 'win32' ? 'notepad' : 'vi';
  const editor =
    cli.shell.env.VISUAL || cli.shell.env.EDITOR || (cli.shell.stdin.isTTY ? fallback : undefined);
  if (editor) return editor;
  throw new UsageError('there is no terminal for an editor; give the new body with --body FILE');
}

/** Resolves with the path of the edited file, in a folder that only this user can read. */
async function editDraft(
  cli: Invocation,
  editor: string,
  body: string | undefined,
  isJson: boolean,
): Promise<string> {
  if (body === undefined) throw new CommandError('the body is not text; give the new one with --body FILE');
  const draft = join(await mkdtemp(join(tmpdir(), 'warren-')), isJson ? 'body.json' : 'body.txt');
  await writeFile(draft, body, { mode: 0o600 });
  // The variable may hold arguments, as in `code --wait`, so a shell reads it.
  const [code] = (await once(
    spawn(`${editor} "${draft}"`, { shell: true, stdio: 'inherit', env: cli.shell.env }),
    'exit',
  )) as [unknown];
  if (code === 0) return draft;
  await rm(dirname(draft), { recursive: true });
  throw new CommandError(`the editor "${editor}" failed, so the message stays parked`);
}

/** Editors add a byte-order mark or a final line break that the old body did not have. */
function asTextLike(old: string, saved: Buffer): string {
  const refuse = (why: string): never => {
    throw new CommandError(`the old body is text, and the new one is ${why}; save it as UTF-8`);
  };
  let text: string;
  try {
    text = decodeText(saved);
  } catch {
    return refuse('not valid UTF-8');
  }
  if (text.includes('\0') && !old.includes('\0')) refuse('binary, or UTF-16 without a byte-order mark');
  return old.endsWith('\n') ? text : text.replace(/\r?\n$/, '');
}
