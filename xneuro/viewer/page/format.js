// Numbers and times as text, and back.

const DAY = 86400;
const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200];

/** The largest of 1, 2, 5, 10, 20 and so on that is not above `value`. @param {number} value */
export function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value) + 1e-9);
  const leading = [5, 2].find((digit) => digit * power <= value * (1 + 1e-9)) ?? 1;
  return leading * power;
}

/** @param {number} value @param {number} digits */
export function significant(value, digits) {
  return String(Number(value.toPrecision(digits)));
}

/** As `significant`, but a number with many zeros gets an exponent, as in `2e7`.
 * @param {number} value @param {number} digits */
function formatCompactly(value, digits) {
  const size = Math.abs(value);
  const isLong = size >= 10 ** (digits + 2) || (size > 0 && size < 1e-3);
  if (!isLong) return significant(value, digits);
  return Number(value.toPrecision(digits)).toExponential().replace("e+", "e");
}

/** A value with its unit. Voltages get a prefix.
 * @param {number} value @param {string} unit @param {number} digits */
export function formatValue(value, unit, digits = 3) {
  const size = Math.abs(value) * (1 + 1e-9);
  if (unit === "V" && size < 1e-3) return `${significant(value * 1e6, digits)} µV`;
  if (unit === "V" && size < 1) return `${significant(value * 1e3, digits)} mV`;
  return `${formatCompactly(value, digits)} ${unit}`.trim();
}

/** @param {number} seconds */
export function formatDuration(seconds) {
  if (seconds < 1) return `${significant(seconds * 1000, 3)} ms`;
  if (seconds < 120) return `${significant(seconds, 3)} s`;
  if (seconds < 3600) return `${significant(seconds / 60, 3)} min`;
  return `${significant(seconds / 3600, 3)} h`;
}

/** A time, precise to `step` seconds. With a `wallZero` it is the time of day.
 * @param {number} time @param {number} step @param {number | null} wallZero */
export function formatTime(time, step, wallZero) {
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(step) - 1e-9), 0), 6);
  if (wallZero === null) return `${Number(time.toFixed(decimals))} s`;
  const [whole, fraction] = ((wallZero % DAY) + time + 1000 * DAY).toFixed(decimals).split(".");
  const clock = new Date(Number(whole) * 1000).toISOString().slice(11, 19);
  return fraction ? `${clock}.${fraction}` : clock;
}

/** @param {number} time @param {number} wallZero */
export function formatDate(time, wallZero) {
  return new Date((wallZero + time) * 1000).toISOString().slice(0, 10);
}

/** Round times for the ticks of an axis, about `count` of them.
 * @param {number} start @param {number} stop @param {number} count @param {number | null} wallZero */
export function timeTicks(start, stop, count, wallZero) {
  const least = (stop - start) / Math.max(count, 1);
  let step = roundDown(least * 2.5);
  if (wallZero !== null && least > 1) {
    step = CLOCK_STEPS.find((seconds) => seconds >= least) ?? DAY * Math.ceil(least / DAY);
  }
  const zero = (wallZero ?? 0) % DAY;
  const first = Math.ceil((start + zero) / step - 1e-9);
  const last = Math.floor((stop + zero) / step + 1e-9);
  const times = Array.from({ length: last - first + 1 }, (_, i) => (first + i) * step - zero);
  return { step, times };
}

/** Read seconds, or a time of day such as 23:15:30. Gives NaN for anything else.
 * @param {string} text @param {import("./client.js").Contents} contents @param {number} near */
export function parseTime(text, contents, near) {
  const seconds = text.trim().match(/^(-?\d*\.?\d+)\s*s?$/);
  if (seconds) return Number(seconds[1]);
  const clock = text.trim().match(/^([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$/);
  if (!clock || contents.wallZero === null) return NaN;

  // A time of day comes back each day. Take the one in the recording that is nearest to `near`.
  const ofDay = Number(clock[1]) * 3600 + Number(clock[2]) * 60 + Number(clock[3] ?? 0);
  const onSomeDay = ofDay - (contents.wallZero % DAY);
  const nearest = onSomeDay + DAY * Math.round((near - onSomeDay) / DAY);
  const candidates = [nearest, nearest + DAY, nearest - DAY];
  return candidates.find((time) => time >= contents.start && time <= contents.stop) ?? nearest;
}
