import { errorText } from '../../primitives/logging/text.js';
import { hasCode } from '../../primitives/errors.js';
import type { PoisonResult } from '../../poison/poison-options.js';
import { interruption, requireUrl, withBroker } from './broker-access.js';
import { CommandError, UsageError } from './exit.js';
import { exportingTo, fileFor, savingTo } from './export-file.js';
import { readingFrom } from './input-file.js';
import { policySource } from './management-access.js';
import { confirmedOptions } from './poison-confirmation.js';
import type { PoisonFlags } from './poison-flags.js';
import { isForSeveral, runOnQueues } from './poison-runner.js';
import { findTargets, type PoisonTarget } from './poison-targets.js';
import { causeLines, messageJson, messageLines, summary } from './poison-views.js';
import { canAsk, counted, print, printJson, progressReporter } from './terminal.js';

const from = ({ poisonQueue }: PoisonResult): string => `from "${poisonQueue}"`;

export function list(names: string[], flags: PoisonFlags): Promise<void> {
  return runOnQueues(names, flags, 'reads', async (poison, queue, options) => {
    const result = await poison.summarize(queue, options);
    const closing = summary(result, (messages) => `${messages} in "${result.poisonQueue}".`);
    return { result, lines: [...causeLines(result), ...closing] };
  });
}

export function show(names: string[], flags: PoisonFlags): Promise<void> {
  return runOnQueues(names, flags, 'reads', async (poison, queue, options, redactor) => {
    if (flags.json) {
      const whole = await poison.show(queue, options);
      const messages = whole.messages.map((message) =>
        messageJson(message, flags.reveal ? undefined : redactor),
      );
      return { result: { ...whole, messages }, lines: [] };
    }
    const result = await poison.page(queue, { ...options, reveal: flags.reveal });
    const closing = summary(result, (messages) => `${messages} shown ${from(result)}.`);
    if (result.messages.some(({ isMasked }) => isMasked))
      closing.push('Secrets are masked; --reveal prints them.');
    return { result, lines: [...result.messages.flatMap(messageLines), ...closing] };
  });
}

export function replay(names: string[], flags: PoisonFlags): Promise<void> {
  const { dryRun = false, rate: ratePerSecond, maxDepth } = flags;
  return runOnQueues(names, flags, 'removes', async (poison, queue, options) => {
    const asks = canAsk() && !flags.yes && !flags.json && !dryRun;
    const chosen = asks ? await confirmedOptions('Replay', poison, queue, options) : options;
    const result = await poison.replay(queue, { ...chosen, dryRun, ratePerSecond, maxDepth });
    const verb = dryRun ? 'Would replay' : 'Replayed';
    const lines = summary(result, (messages) => `${verb} ${messages} ${from(result)} to "${queue}".`);
    return { result: { ...result, dryRun }, lines };
  });
}

export function exportLines(names: string[], flags: PoisonFlags): Promise<void> {
  const { output } = flags;
  const isSeveral = isForSeveral(names, flags);
  if (isSeveral && output === undefined)
    throw new UsageError('each queue gets a file of its own; name a folder with --output');
  return runOnQueues(names, flags, 'reads', async (poison, queue, options) => {
    const result = await (output === undefined
      ? poison.export(queue, (line) => print([line]), options)
      : exportingTo(fileFor(queue, output, isSeveral), (write) => poison.export(queue, write, options)));
    const lines = summary(result, (messages) => `Exported ${messages} ${from(result)}.`);
    return { result, lines, isAside: output === undefined };
  });
}

export function purge(names: string[], flags: PoisonFlags): Promise<void> {
  if (!flags.yes && !canAsk())
    throw new UsageError('purge deletes messages for good; add --yes, and --output FILE to keep a copy');
  return runOnQueues(names, flags, 'removes', async (poison, queue, options) => {
    const chosen = flags.yes ? options : await confirmedOptions('Delete', poison, queue, options);
    const file = flags.output && fileFor(queue, flags.output, isForSeveral(names, flags));
    const result = await (file
      ? savingTo(file, (save) => poison.purge(queue, { ...chosen, save }))
      : poison.purge(queue, chosen));
    const saved = file && result.count > 0 ? `, after saving to ${file}` : '';
    return { result, lines: summary(result, (messages) => `Purged ${messages} ${from(result)}${saved}.`) };
  });
}

export async function importLines(name: string, file: string, flags: PoisonFlags): Promise<void> {
  const { dryRun = false } = flags;
  requireUrl(flags.url);
  if (file === '-' && process.stdin.isTTY) throw new UsageError('name the file to import');
  const result = await readingFrom(file, (lines) =>
    withBroker(flags, async (host) => {
      host.poison.policies = policySource(flags);
      const [{ queue, location }] = (await findTargets([name], flags, host)) as [PoisonTarget];
      const options = { ...location, signal: interruption(), onProgress: progressReporter() };
      const checked = await host.poison
        .import(queue, lines(), { ...options, dryRun: true })
        .catch((error: unknown) => {
          throw hasCode(error, 'INVALID_MESSAGE', 'NOT_FOUND')
            ? new CommandError(`${errorText(error)}. Nothing was imported.`)
            : error;
        });
      return dryRun ? checked : host.poison.import(queue, lines(), options);
    }),
  );
  const line = `${dryRun ? 'Would import' : 'Imported'} ${counted(result.count, 'message')} into "${result.poisonQueue}".`;
  await (flags.json ? printJson({ ...result, dryRun }) : print([line]));
}
