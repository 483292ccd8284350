// Shapes as Plotly's traces.

const ARROWS = "#c2185b";
const LIGHTING = { ambient: 0.62, diffuse: 0.5, specular: 0.08, fresnel: 0.05, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };

// Through points that are each [x, y, z], or null to lift the pen.
function lineTrace(path, color, width) {
  const along = (axis) => path.map((point) => (point ? point[axis] : null));
  return { ...xyz(AXES.map(along)), type: "scatter3d", mode: "lines", line: { color, width }, hoverinfo: "skip" };
}

// The rows of the points in drawing order. Between two lines, -1 lifts the pen.
function penRows({ points, cells }) {
  if (cells.length === 3) return Array.from({ length: points.length / 3 }, (_, row) => row);
  if (cells.length === 1) return Array.from(cells[0]);
  const rows = [];
  cells[0].forEach((start, n) => {
    if (rows.at(-1) !== start) rows.push(...(n ? [-1] : []), start);
    rows.push(cells[1][n]);
  });
  return rows;
}

// The paint is a colour, or a function that gives one for a row. It also returns the rows.
function shapeTrace(shape, paint, { opacity = 1, width = 3, size = 5 } = {}) {
  const [rows, isPlain] = [penRows(shape), typeof paint === "string"];
  const color = isPlain ? paint : rows.map((row) => (row < 0 ? scene.grey : paint(row)));
  const along = (axis) => rows.map((row) => (row < 0 ? null : shape.points[3 * row + axis]));
  const common = { ...xyz(AXES.map(along)), hoverinfo: "none", visible: shape.cells[0].length > 0 };
  if (shape.cells.length === 1) return [{ ...common, type: "scatter3d", mode: "markers", marker: { color, size } }, rows];
  if (shape.cells.length === 2) return [{ ...common, type: "scatter3d", mode: "lines", line: { color, width } }, rows];
  const [i, j, k] = shape.cells;
  const lit = { lighting: LIGHTING, lightposition: xyz([0.3, 0.6, -4]), [isPlain ? "color" : "vertexcolor"]: color };
  return [{ ...common, ...lit, type: "mesh3d", i, j, k, opacity }, rows];
}

// A surface as its edges, so that another shows through it.
function wireTrace({ points, cells }, colour) {
  const [seen, path] = [new Set(), []];
  cells.forEach((starts, corner) =>
    starts.forEach((start, n) => {
      const end = cells[(corner + 1) % 3][n];
      const key = Math.min(start, end) * points.length + Math.max(start, end);
      if (!seen.has(key)) path.push(pointAt(points, start), pointAt(points, end), null);
      seen.add(key);
    }),
  );
  return lineTrace(path, colour, 1.5);
}

// A shaft and two barbs each, spread to face the eye.
function arrowTrace([points, vectors], eye) {
  const path = points[0].flatMap((_, i) => {
    const [middle, run] = [points, vectors].map((each) => AXES.map((axis) => each[axis][i]));
    const side = cross(run, eye);
    const at = (along, aside = 0) => AXES.map((n) => middle[n] + along * run[n] + aside * side[n]);
    return [at(-0.5), at(0.5), null, at(0.2, 0.15), at(0.5), at(0.2, -0.15), null];
  });
  return lineTrace(path, ARROWS, 4);
}

// A glyph is a line from an even row to the next. It is red, green and blue as it runs along x, y and z.
function directionColour(points, row) {
  const along = minus(pointAt(points, row | 1), pointAt(points, row & ~1)).map(Math.abs);
  return `rgb(${along.map((part) => Math.round((235 * part) / Math.hypot(...along)))})`;
}
