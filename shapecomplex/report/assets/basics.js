// What all the page's scripts use: the scene, elements, vectors and colours.

const byId = (id) => document.getElementById(id);
const scene = JSON.parse(byId("scene").textContent);
const view = byId("view");
const INK = "#1d2730";
const FONT = 'system-ui, "Segoe UI", Helvetica, Arial, sans-serif';

const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const floats = (text) => new Float32Array(bytes(text).buffer);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children); // strings become text, never markup
  return made;
}

const AXES = [0, 1, 2];
const xyz = ([x, y, z]) => ({ x, y, z });
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => AXES.map((n) => a[(n + 1) % 3] * b[(n + 2) % 3] - a[(n + 2) % 3] * b[(n + 1) % 3]);
const minus = (a, b) => AXES.map((n) => a[n] - b[n]);
const unit = (a) => a.map((part) => part / (Math.hypot(...a) || 1));
// Points are kept as one list of x, y, z, x, y, z…
const pointAt = (points, row) => [points[3 * row], points[3 * row + 1], points[3 * row + 2]];

// Right, up and towards the eye.
function screenAxes(eye, up) {
  const right = unit(cross(up, eye));
  return [right, unit(cross(eye, right)), unit(eye)];
}

const channels = (hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));
const structureColour = (n) => scene.palette[n % scene.palette.length];

function colourOf(value, { scale, low, high }) {
  if (value === undefined || Number.isNaN(value)) return scene.grey;
  const stops = scene.scales[scale];
  const place = Math.min(Math.max((value - low) / (high - low), 0), 1) * (stops.length - 1);
  const first = Math.min(Math.floor(place), stops.length - 2);
  const [a, b] = [stops[first], stops[first + 1]].map(channels);
  return `rgb(${a.map((c, i) => Math.round(c + (place - first) * (b[i] - c)))})`;
}

// A p-value's scale is its negative logarithm.
function valueText(value, { scale }, digits) {
  const shown = Number((scale === "p" ? 10 ** -value : value).toPrecision(digits));
  return `${scale === "signed" && shown > 0 ? "+" : ""}${shown}`;
}
