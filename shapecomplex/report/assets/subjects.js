// Unpacks a subject's own shape and its fit, as gallery.py packed them, when they are first needed.

const packed = JSON.parse(byId("subjects").textContent);
const subjects = new Map(packed.subjects.map((subject) => [subject.id, subject])); // the worst first
// A subject's id stands for itself, and a person's for the scan that fits worst.
const shownFor = new Map([...Object.entries(packed.people), ...[...subjects.keys()].map((id) => [id, id])]);
const [OWN, OWN_LINE, CLOUD, FIT] = ["#b4cfe3", "#0a5a8c", "#7fb2d6", "#d55e00"];

// So many loose points would hide the fit if they were dark.
const isCloud = ({ cells }) => cells.length === 1 && cells[0].length > 200;

async function unpacked(text) {
  const stream = new Blob([bytes(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const both = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = both.length / 2;
  const numbers = new Int16Array(count).map((_, i) => {
    const folded = both[i] | (both[count + i] << 8);
    return (folded >> 1) ^ -(folded & 1);
  });
  let read = 0;
  return (wanted) => numbers.subarray(read, (read += wanted));
}

function readPoints(next, count) {
  const points = new Float32Array(3 * count);
  for (const axis of AXES) {
    const sum = new Int16Array(1); // wraps around as the steps did
    next(count).forEach((step, i) => {
      sum[0] += step;
      points[3 * i + axis] = sum[0] * packed.step;
    });
  }
  return points;
}

// One list for each corner: three of triangles, two of segments, and one of points.
function readCells(next, count, corners) {
  let sum = 0;
  const first = Uint16Array.from(next(count), (step) => (sum += step));
  const further = () => Uint16Array.from(next(count), (step, i) => first[i] + step);
  return [first, ...Array.from({ length: corners - 1 }, further)];
}

// For each structure that the subject has: its index, and the points and cells of both shapes.
async function shapesOf(id) {
  const { parts, numbers } = subjects.get(id);
  const [next, found] = [await unpacked(numbers), []];
  for (const [structure, [ownCount, ...ownSize], [fitCount, ...fitSize], shared] of parts) {
    const [own, fit] = [ownCount, fitCount].map((count) => ({ points: readPoints(next, count) }));
    own.cells = readCells(next, ...ownSize);
    fit.cells = readCells(await unpacked(packed.cells[shared]), ...fitSize);
    found.push({ structure, own, fit });
  }
  return found;
}
