import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { cronTicker } from "../../src/queue/schedules/cron.js";
import { dueTicks } from "../../src/queue/schedules/ticks.js";
import { range } from "../support/index.js";

const [MINUTE, DAY] = [60_000, 86_400_000];

async function ticksOf(cron, zone, from, count) {
  const next = await cronTicker(cron, zone);
  let time = Date.parse(from);
  return range(count).map(() => {
    time = next(time);
    return new Date(time).toISOString().replace(/(:00)?\.000Z/, "");
  });
}

// 1 January 2030 is a Tuesday.
test.each([
  ["*/20 * * * *", "2030-01-01T00:20", "2030-01-01T00:40"],
  ["*/20 * * * * *", "2030-01-01T00:00:20", "2030-01-01T00:00:40"],
  [" 5  9-17/4 * * * ", "2030-01-01T09:05", "2030-01-01T13:05"],
  ["0 8 * FEB,mar Mon-Tue", "2030-02-04T08:00", "2030-02-05T08:00"],
  ["0 0 * * 7", "2030-01-06T00:00", "2030-01-13T00:00"],
  ["0 0 * * sat-sun", "2030-01-05T00:00", "2030-01-06T00:00"],
  ["0 0 * * 6-0", "2030-01-05T00:00", "2030-01-06T00:00"],
  ["0 0 * * SUN,fri-wed", "2030-01-02T00:00", "2030-01-04T00:00"],
  ["*/60 * * * *", "2030-01-01T01:00", "2030-01-01T02:00"],
  ["5/60 */24 * * *", "2030-01-01T00:05", "2030-01-02T00:05"],
  ["*/60 * * * * *", "2030-01-01T00:01", "2030-01-01T00:02"],
  ["0 0 12 ? * fri", "2030-01-04T12:00", "2030-01-11T12:00"],
  ["0 0 5 * fri", "2030-01-04T00:00", "2030-01-05T00:00"],
  ["0 0 31 * *", "2030-01-31T00:00", "2030-03-31T00:00"],
  ["0 0 29 2 *", "2032-02-29T00:00", "2036-02-29T00:00"],
  ["@hourly", "2030-01-01T01:00", "2030-01-01T02:00"],
  ["@daily", "2030-01-02T00:00", "2030-01-03T00:00"],
  ["@Midnight", "2030-01-02T00:00", "2030-01-03T00:00"],
  ["@weekly", "2030-01-06T00:00", "2030-01-13T00:00"],
  ["@monthly", "2030-02-01T00:00", "2030-03-01T00:00"],
  ["@yearly", "2031-01-01T00:00", "2032-01-01T00:00"],
  ["@annually", "2031-01-01T00:00", "2032-01-01T00:00"],
])("%s ticks at %s and %s", async (cron, ...expected) => {
  expect(await ticksOf(cron, "UTC", "2030-01-01T00:00:00.001Z", 2)).toEqual(expected);
});

test.each([
  ["* * * *", "UTC", "is not valid"],
  ["*/90 * * * *", "UTC", "is not valid"],
  ["* * * * * * *", "UTC", "is not valid"],
  ["60 * * * *", "UTC", "is not valid"],
  ["*/0 * * * *", "UTC", "is not valid"],
  ["0 0 L * *", "UTC", "is not valid"],
  ["0 0 * * constructor", "UTC", "is not valid"],
  ["@reboot", "UTC", "is not valid"],
  ["@daily", "Mars/Olympus", "is not valid"],
  ["0 0 30 2 *", "UTC", "never matches"],
  ["* * 31 4,6 *", "Asia/Tokyo", "never matches"],
  // The hour that the clocks skip, on the second Sunday of March.
  ["*/5 2 8-14 3 */7", "America/New_York", "never matches"],
])("%s in %s is refused", async (cron, zone, problem) => {
  await expect(ticksOf(cron, zone, "2030-01-01", 1)).rejects.toMatchObject({
    code: "INVALID",
    message: expect.stringContaining(problem),
  });
});

describe("when the clocks of New York change", () => {
  const [spring, autumn] = ["2030-03-10T05:00Z", "2030-11-03T04:00Z"];
  test.each([
    ["30 2 * * *", spring, "03-10T07:00 03-11T06:30"],
    ["0,30 2,3 * * *", spring, "03-10T07:00 03-10T07:30 03-11T06:00"],
    ["30 1 * * *", autumn, "11-03T05:30 11-04T06:30"],
    ["*/30 * * * *", spring, "03-10T05:30 03-10T06:00 03-10T06:30 03-10T07:00 03-10T07:30"],
    ["0,30 0-23 * * *", autumn, "11-03T04:30 11-03T05:00 11-03T05:30 11-03T06:00 11-03T06:30"],
    ["0-59/30 1 * * *", autumn, "11-03T05:00 11-03T05:30 11-03T06:00 11-03T06:30 11-04T06:00"],
  ])("%s from %s ticks at %s", async (cron, from, times) => {
    const expected = times.split(" ").map((time) => `2030-${time}`);
    expect(await ticksOf(cron, "America/New_York", from, expected.length)).toEqual(expected);
  });
});

/** What a wall clock shows at each minute of three days around a date. */
function watchClock(timeZone, date) {
  const { format } = new Intl.DateTimeFormat("sv-SE", {
    timeZone,
    dateStyle: "short",
    timeStyle: "short",
  });
  return range(3 * 1440).map((minute) => {
    const time = Date.parse(date) - DAY + minute * MINUTE;
    return { time, reading: Date.parse(`${format(time).replace(" ", "T")}Z`) };
  });
}

/** The ticks of someone who looks at that clock every minute, and remembers the latest reading seen. */
function oracle([first, ...looks], matches, keepsPace) {
  let latest = first.reading;
  return looks.flatMap(({ time, reading }) => {
    let isDue = keepsPace && matches(new Date(reading));
    while (!keepsPace && latest < reading) {
      latest += MINUTE;
      isDue ||= matches(new Date(latest));
    }
    return isDue ? [time] : [];
  });
}

const field = (values, max) =>
  fc.oneof(
    fc
      .subarray(values, { minLength: 1, maxLength: 3 })
      .map((list) => ({ text: list.join(), has: (value) => list.includes(value) })),
    fc
      .constantFrom(1, 2, 7, max)
      .map((step) => ({ text: `*/${step}`, step, has: (value) => value % step === 0 })),
  );

test.each([
  ["America/New_York", "2030-03-10", "2030-11-03"],
  ["Europe/Berlin", "2030-03-31", "2030-10-27"],
  ["America/Santiago", "2024-09-08", "2024-04-07"],
  ["Australia/Lord_Howe", "2030-10-05", "2030-04-06"],
  ["Pacific/Chatham", "2030-09-28", "2030-04-06"],
  ["Antarctica/Troll", "2030-03-31", "2030-10-27"],
])("in %s, ticks are those of a watcher of the clock at both changes", async (zone, ...dates) => {
  for (const date of dates) {
    const looks = watchClock(zone, date);
    expect(new Set(looks.map(({ time, reading }) => reading - time)).size).toBe(2);
    const [start, end] = [looks[0].time, looks.at(-1).time];
    const property = fc.asyncProperty(
      field([0, 1, 15, 29, 30, 45, 59], 30),
      field([0, 1, 2, 3, 4, 23], 12),
      fc.array(fc.integer({ min: start, max: end }), { minLength: 10, maxLength: 10 }),
      async (minute, hour, moments) => {
        const matches = (at) => minute.has(at.getUTCMinutes()) && hour.has(at.getUTCHours());
        const expected = oracle(looks, matches, minute.step || hour.step === 1);
        const next = await cronTicker(`${minute.text} ${hour.text} * * *`, zone);
        const ticks = [];
        for (let tick = next(start); tick <= end; tick = next(tick)) ticks.push(tick);
        expect(ticks).toEqual(expected);
        for (const moment of moments.filter((time) => time < expected.at(-1)))
          expect(next(moment)).toBe(expected.find((tick) => tick > moment));
      },
    );
    await fc.assert(property, { seed: 5, numRuns: 8 });
  }
});

test("a tick that is months away has the offset of its own season", async () => {
  for (const cron of ["0 12 1 1,7 *", "*/59 12 1 1,7 *"]) {
    const [summer] = await ticksOf(cron, "Europe/Berlin", "2030-01-02", 1);
    expect(summer).toBe("2030-07-01T10:00");
  }
});

test("the last ticks of a long outage are found without walking through it", async () => {
  const ticker = await cronTicker("* * * * jan *", "UTC");
  let calls = 0;
  const next = (after) => ++calls && ticker(after);
  const [first, now, february] = [0, 6, 1].map((month) => Date.UTC(2030, month));
  const ticks = dueTicks(next, first, now, { missed: "all", maxMissed: 3 });
  expect(ticks).toEqual([3000, 2000, 1000].map((ms) => february - ms));
  expect(calls).toBeLessThan(250);
});
