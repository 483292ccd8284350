// Where the view is seen from, and the compass that says so.
// Plotly forgets a turn or a zoom when it redraws, so each redraw is given the present camera.

const STANDARD = {
  front: { eye: [0, 1, 0], up: [0, 0, 1] },
  side: { eye: [-1, 0, 0], up: [0, 0, 1] },
  above: { eye: [0, 0, 1], up: [0, 1, 0] },
};
const LONGEST = Math.max(...scene.reach);
const COMPASS = { width: 220, height: 120, arm: 34 };

// Plotly's public layout lags behind a drag, and its public snapshot comes too late for printing.
const glScene = () => view._fullLayout?.scene?._scene;
const listed = ({ x, y, z }) => [x, y, z];

let asked = null; // a camera that the next redraw is to take

function camera() {
  if (asked) return asked;
  const { eye, up, center } = glScene()?.glplot ? glScene().getCamera() : view.layout.scene.camera;
  return { eye: listed(eye), up: listed(up), center: listed(center) };
}

const cameraAxes = ({ eye, up, center } = camera()) => screenAxes(minus(eye, center), up);

// Far enough for these points to fit Plotly's 45° view.
function framing({ eye, up }, points) {
  const [right, upward] = screenAxes(eye, up);
  const wide = view.clientWidth / view.clientHeight || 1;
  let distance = 1.12;
  for (let row = 0; row < points.length / 3; row++) {
    const point = pointAt(points, row);
    const off = Math.max(Math.abs(dot(point, upward)), Math.abs(dot(point, right)) / wide);
    distance = Math.max(distance, (dot(point, eye) + 2.7 * off) / LONGEST / 2);
  }
  return { eye: eye.map((part) => distance * part), up, center: [0, 0, 0] };
}

function zoomed(factor) {
  const now = camera();
  const away = minus(now.eye, now.center);
  const distance = Math.min(Math.max(Math.hypot(...away) / factor, 0.1), 20);
  return { ...now, eye: unit(away).map((part, n) => now.center[n] + distance * part) };
}

// At the present zoom. From that side already, it goes round to the opposite one.
function turnedTo({ eye, up }) {
  const now = camera();
  const sign = dot(cameraAxes(now)[2], eye) > 0.999 ? -1 : 1;
  const distance = sign * Math.hypot(...minus(now.eye, now.center));
  return { eye: eye.map((part, n) => now.center[n] + distance * part), up, center: now.center };
}

// What +x, −x, +y, −y, +z and −z are called.
function marks() {
  const named = [...byId("axes").querySelectorAll("input")].map((input) => input.value.trim());
  return { letters: scene.letters, named, none: [] }[byId("directions").value];
}

// Into a context whose origin is the compass's top left corner. It returns the marks that it drew.
function paintCompass(context) {
  const [[right, up], { width, height, arm }] = [cameraAxes(), COMPASS];
  Object.assign(context, { font: `13px ${FONT}`, textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  return marks().filter((mark, n) => {
    const [x, y] = [right[n >> 1], -up[n >> 1]].map((part) => (n % 2 ? -part : part));
    const length = Math.hypot(x, y);
    // An axis is left out if it points at the eye, or if its marks would cover a longer one's.
    const covers = (axis) => Math.hypot(right[axis], up[axis]) > length + 1e-6 && Math.abs(x * up[axis] + y * right[axis]) < 0.3 * length;
    if (!mark || length < 0.35 || AXES.some(covers)) return false;
    const [tipX, tipY] = [width / 2 + arm * x, height / 2 + arm * y];
    Object.assign(context, { strokeStyle: "#8794a0", lineWidth: 1 });
    context.stroke(new Path2D(`M${width / 2} ${height / 2}L${tipX} ${tipY}`));
    const half = Math.min(context.measureText(mark).width, 70) / 2;
    const place = [tipX + ((half + 4) * x) / length, tipY + (10 * y) / length, 70];
    Object.assign(context, { strokeStyle: "#fff", lineWidth: 3, fillStyle: INK });
    context.strokeText(mark, ...place);
    context.fillText(mark, ...place);
    return true;
  });
}

function drawCompass() {
  const canvas = Object.assign(byId("compass"), { width: 2 * COMPASS.width, height: 2 * COMPASS.height });
  const context = canvas.getContext("2d");
  context.scale(2, 2);
  canvas.setAttribute("aria-label", paintCompass(context).join(", "));
}
