import { expect, test } from 'vitest';
import { dueTimes, Timetable } from '../../../lib/persistence/recurring/timetable.js';

const BERLIN = 'Europe/Berlin';
const at = (time: string) => Date.parse(`2027-${time}Z`);

// In 2027, Berlin goes from 02:00 to 03:00 on 03-28 at 01:00 UTC, and from 03:00 to 02:00 on 10-31 at 01:00 UTC.
test.each([
  ['30 2 * * *', BERLIN, '03-27T00:00', ['03-27T01:30', '03-28T01:00', '03-29T00:30']],
  ['*/30 2 * * *', BERLIN, '03-27T23:40', ['03-28T01:00', '03-29T00:00']],
  ['0,30 2,3 * * *', BERLIN, '03-28T00:00', ['03-28T01:00', '03-28T01:30', '03-29T00:00']],
  ['30 2 * * *', BERLIN, '10-30T12:00', ['10-31T00:30', '11-01T01:30']],
  ['30 2 * * *', BERLIN, '10-31T01:10', ['11-01T01:30']],
  ['0,30 2,3 * * *', BERLIN, '10-30T23:00', ['10-31T00:00', '10-31T00:30', '10-31T02:00', '10-31T02:30']],
  ['30 * * * *', BERLIN, '03-28T00:00', ['03-28T00:30', '03-28T01:30', '03-28T02:30']],
  ['*/30 * * * *', BERLIN, '10-31T00:10', ['10-31T00:30', '10-31T01:00', '10-31T01:30', '10-31T02:00']],
  ['15 2 * * *', 'Australia/Lord_Howe', '10-02T00:00', ['10-02T15:30', '10-03T15:15']],
  ['45 1 * * *', 'Australia/Lord_Howe', '04-03T00:00', ['04-03T14:45', '04-04T15:15']],
  ['@daily', 'America/Santiago', '09-04T00:00', ['09-04T04:00', '09-05T04:00', '09-06T03:00']],
  ['30 1 * * 0', 'America/New_York', '11-06T00:00', ['11-07T05:30', '11-14T06:30']],
  ['0 9 L * *', 'Asia/Kathmandu', '02-01T00:00', ['02-28T03:15', '03-31T03:15']],
  ['0 2 * * *', 'UTC', '03-27T02:00', ['03-28T02:00']],
])('"%s" in %s after %s', (cron, zone, from, expected) => {
  const timetable = new Timetable(cron, zone);
  let atMs = at(from);

  const times = expected.map(() => new Date((atMs = timetable.next(atMs))).toISOString());

  expect(times).toEqual(expected.map((time) => `2027-${time}:00.000Z`));
});

test.each(['03-28', '10-31'])('a job for each second keeps its rhythm through the change on %s', (day) => {
  const timetable = new Timetable('* * * * * *', BERLIN);
  for (const time of ['00:00:00', '00:59:58', '00:59:59', '01:00:00', '01:30:00', '01:59:59', '02:00:00'])
    expect(timetable.next(at(`${day}T${time}`) + 400)).toBe(at(`${day}T${time}`) + 1000);
});

test('under a minute of lateness drops nothing, a year drops all but the latest, and a clock that goes back repeats nothing', () => {
  const timetable = new Timetable('* * * * * *', 'UTC');
  const [start, end] = [at('01-01T00:00'), at('12-31T00:00')];

  expect(dueTimes(timetable, 'skip', start, start + 60_000).times).toHaveLength(60);
  expect(dueTimes(timetable, 'once', start, end + 999).times).toEqual([end]);
  expect(dueTimes(timetable, 'all', start, end)).toMatchObject({
    times: { length: 100 },
    throughMs: start + 100_000,
  });
  expect(dueTimes(timetable, 'once', end, start)).toEqual({ times: [], throughMs: end });
});
