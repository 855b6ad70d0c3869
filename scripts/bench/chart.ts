import { CONTENDERS } from './contender.js';
import { figuresOf, type Result } from './figures.js';
import { isMain, number } from './report.js';

const PANEL = { width: 460, height: 194, labels: 190, bar: 190, row: 24 };

function panel(result: Result, index: number): string {
  const rates = [...result.samples.keys()]
    .filter((name) => name !== 'released')
    .map((name) => ({
      name,
      rate: figuresOf(result, name).rate.median,
    }));
  const best = Math.max(...rates.map(({ rate }) => rate));
  const rows = rates.map(({ name, rate }, row) => {
    const y = 42 + row * PANEL.row;
    const width = Math.round((rate / best) * PANEL.bar);
    return [
      `<text x="${PANEL.labels - 8}" y="${y + 13}" text-anchor="end">${CONTENDERS[name]}</text>`,
      `<rect x="${PANEL.labels}" y="${y}" width="${width}" height="17" fill="${name === 'warren' ? '#e8590c' : '#adb5bd'}"/>`,
      `<text x="${PANEL.labels + width + 6}" y="${y + 13}">${number(rate)}</text>`,
    ].join('');
  });
  const at = `translate(${(index % 2) * PANEL.width} ${Math.floor(index / 2) * PANEL.height})`;
  const title = `<text x="16" y="28" font-weight="bold">${result.workload.title} (messages a second)</text>`;
  return [`<g transform="${at}">`, title, ...rows, '</g>'].join('\n');
}

/** An SVG with the median rates, a panel for each main workload without headers. */
export function chart(all: readonly Result[]): string {
  const results = all.filter((result) => isMain(result) && result.workload.features.length === 0);
  const [width, height] = [2 * PANEL.width, Math.ceil(results.length / 2) * PANEL.height + 10];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#212529">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    ...results.map(panel),
    '</svg>\n',
  ].join('\n');
}
