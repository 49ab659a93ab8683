// The history, and plots of it.

const timeline = { points: [], seconds: 60 };

function addPoints(points) {
  const first = points[0]?.time_ms ?? Infinity;
  const earlier = timeline.points.filter((point) => point.time_ms < first);
  timeline.points = earlier.concat(points).slice(-timeline.seconds - 1);
}

// A limit can be called "constructor".
const countOf = (name, figure) => (point) =>
  Object.hasOwn(point.limits, name) ? point.limits[name][figure] : 0;

const perSecond = (count) => (point) => (count(point) * 1000) / Math.max(1, point.span_ms);

// Over a few seconds, so that the numbers can be read.
function currentRate(count) {
  const recent = timeline.points.slice(-3);
  const span = recent.reduce((sum, point) => sum + point.span_ms, 0);
  return span ? (recent.reduce((sum, point) => sum + count(point), 0) * 1000) / span : 0;
}

// At most 120 columns. Each shows its highest point, so that a short burst stays in sight.
function columnsOf(layers) {
  const width = Math.ceil(timeline.seconds / 120) * 1000;
  const columns = new Map();
  for (const point of timeline.points) {
    const values = layers.map((layer) => layer.value(point));
    const total = values.reduce((sum, value) => sum + value, 0);
    const slot = Math.floor(point.time_ms / width);
    const column = columns.get(slot) ?? { start: point.time_ms - point.span_ms, total: -1 };
    if (total > column.total) Object.assign(column, { values, total });
    columns.set(slot, Object.assign(column, { end: point.time_ms }));
  }
  return [...columns.values()];
}

// Stacks `layers`, each a { colour, value(point) }, under an optional dashed threshold.
function plot(canvas, layers, { label = amount, threshold = 0, axis = false } = {}) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`);

  const columns = columnsOf(layers);
  const peak = Math.max(threshold, ...columns.map((column) => column.total));
  const now = timeline.points.at(-1)?.time_ms ?? 0;
  const [top, floor] = [15, height - 1];
  const x = (time) => Math.round(width * (1 - (now - time) / (timeline.seconds * 1000)));
  const tallness = (value) => (value ? Math.max(1, (value / peak) * (floor - top)) : 0);

  pen.globalAlpha = 0.85;
  for (const { start, end, values } of columns) {
    let y = floor;
    values.forEach((value, at) => {
      y -= tallness(value);
      pen.fillStyle = colour(layers[at].colour);
      pen.fillRect(x(start), y, Math.max(1, x(end) - x(start)), tallness(value));
    });
  }
  pen.globalAlpha = 1;
  pen.fillStyle = colour("line");
  pen.fillRect(0, floor, width, 1);
  if (peak) pen.fillRect(0, top - 1, width, 1);
  pen.fillStyle = colour("rejected");
  for (let dash = 0; threshold && dash < width; dash += 8) {
    pen.fillRect(dash, floor - tallness(threshold) - 1, 4, 1);
  }
  pen.fillStyle = colour("quiet");
  pen.font = "11px system-ui, sans-serif";
  if (peak) pen.fillText(label(peak), 0, 10);
  pen.textAlign = "right";
  if (axis && now) pen.fillText(`${timeOfDay(now - timeline.seconds * 1000)} – ${timeOfDay(now)}`, width, 10);
}

