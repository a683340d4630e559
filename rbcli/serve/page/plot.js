// Draws one curve over time: its band of error, its extremes, any kept curve, and the chosen time.
import { sharpContext, withUnit } from "./dom.js";
import { figure } from "./numbers.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [62, 18, 26, 24];
const BLUE = "#2f7de1", ORANGE = "#d97800";

function ticks(low, high, count) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade * count >= 0.999 * (high - low));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
}

// The range of the values, and of their errors as far as those leave the curves readable.
function valueRange(curves) {
  let [low, high, error] = [Infinity, -Infinity, 0];
  for (const { values, errors = [], extremes = [] } of curves) {
    for (const value of [...values, ...extremes.map((own) => own[1])].filter(Number.isFinite)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    for (const own of errors) if (own < Infinity) error = Math.max(error, own);
  }
  if (low > high) return [0, 1];
  const span = Math.max(high - low, 1e-5 * Math.abs(high)) || 1, margin = 0.05 * span + Math.min(error, span / 2);
  return [low - margin, high + margin];
}

// Each curve has its `times`. Returns a function that gives the time at a pixel.
export function drawPlot(canvas, own, kept, now) {
  const { clientWidth: width, clientHeight: height } = canvas, context = sharpContext(canvas, width, height);
  const curves = kept ? [own, kept] : [own], end = Math.max(...curves.map(({ times }) => times.at(-1)));
  const [low, high] = valueRange(curves), ink = getComputedStyle(canvas).color;
  const x = (time) => LEFT + ((width - LEFT - RIGHT) * time) / end;
  const y = (value) => TOP + (height - TOP - BOTTOM) * Math.min(1, Math.max(0, (high - value) / (high - low)));
  const trace = (points, style) => {
    Object.assign(context, style).beginPath();
    for (const point of points) context.lineTo(...point);
  };
  const line = (points, strokeStyle, lineWidth = 1) => (trace(points, { strokeStyle, lineWidth }), context.stroke());
  const write = (text, at, textAlign, fillStyle = ink) => Object.assign(context, { textAlign, fillStyle }).fillText(text, ...at);

  for (const value of ticks(low, high, 6)) {
    line([[LEFT, y(value)], [width - RIGHT, y(value)]], "#8884");
    write(figure(value, 10), [LEFT - 6, y(value)], "right");
  }
  for (const time of ticks(0, end, width / 70)) write(figure(time, 10), [x(time), height - 12], "center");
  write("time", [0, height - 12], "left");
  write(withUnit(own.name, own.unit) + (own.errors ? ", with its total error" : ""), [0, 10], "left", BLUE);
  if (kept) write("kept (dashed)", [width, 10], "right", ORANGE);
  for (const { times, values, errors, extremes = [] } of curves.toReversed()) {
    const isKept = values !== own.values, colour = isKept ? ORANGE : BLUE;
    const rows = [...times.keys()].filter((row) => Number.isFinite(values[row]));
    const shifted = (sign) => rows.map((row) => [x(times[row]), y(values[row] + (sign && sign * errors[row]))]);
    if (errors) {
      trace([...shifted(1), ...shifted(-1).reverse()], { fillStyle: `${colour}33` });
      context.fill();
    }
    context.setLineDash(isKept ? [6, 4] : []);
    line(shifted(0), colour, 2);
    for (const [time, value] of extremes.filter((each) => each[1] !== null)) context.fillStyle = colour, context.fillRect(x(time) - 3, y(value) - 3, 6, 6);
  }
  line([[x(now), TOP], [x(now), height - BOTTOM]], ink);
  return (pixel) => (end * (pixel - LEFT)) / (width - LEFT - RIGHT);
}
