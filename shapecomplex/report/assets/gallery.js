// The gallery: each subject from two sides, with its fit as an outline. A card is drawn once it is in sight.

const FIRST_CARDS = 12;
const THUMB = 220; // pixels, of each side's square

// The two standard sides that show most of the template.
const GALLERY_SIDES = Object.entries(STANDARD)
  .map(([name, side], n) => ({ name, axes: screenAxes(side.eye, side.up), depth: scene.reach[[1, 0, 2][n]] }))
  .sort((a, b) => a.depth - b.depth)
  .slice(0, 2);

// Column, row and nearness of each point.
function projected(points, axes, scale) {
  return Array.from({ length: points.length / 3 }, (_, row) => {
    const [x, y, z] = axes.map((axis) => scale * dot(pointAt(points, row), axis));
    return [THUMB / 2 + x, THUMB / 2 - y, z];
  });
}

// The nearness of a surface at each pixel, or -Infinity. It shades the image where it is in front.
function rasterised(flat, [first, second, third], shaded) {
  const depths = new Float32Array(THUMB * THUMB).fill(-Infinity);
  for (let n = 0; n < first.length; n++) {
    const [a, b, c] = [flat[first[n]], flat[second[n]], flat[third[n]]];
    const normal = cross(minus(b, a), minus(c, a));
    if (!normal[2]) continue;
    const light = 0.62 + (0.42 * Math.abs(normal[2])) / Math.hypot(...normal);
    const low = (axis) => Math.max(Math.ceil(Math.min(a[axis], b[axis], c[axis])), 0);
    const high = (axis) => Math.min(Math.max(a[axis], b[axis], c[axis]), THUMB - 1);
    for (let y = low(1), bottom = high(1), left = low(0), right = high(0); y <= bottom; y++) {
      for (let x = left; x <= right; x++) {
        const u = ((b[0] - x) * (c[1] - y) - (b[1] - y) * (c[0] - x)) / normal[2];
        const v = ((c[0] - x) * (a[1] - y) - (c[1] - y) * (a[0] - x)) / normal[2];
        if (u < -1e-6 || v < -1e-6 || u + v > 1 + 1e-6) continue;
        const [pixel, depth] = [y * THUMB + x, u * a[2] + v * b[2] + (1 - u - v) * c[2]];
        depths[pixel] = Math.max(depths[pixel], depth);
        if (shaded && depth > shaded.depths[pixel]) [shaded.depths[pixel], shaded.lights[pixel]] = [depth, light];
      }
    }
  }
  return depths;
}

function paintOutline(context, depths) {
  const isOut = (pixel) => !(depths[pixel] > -Infinity);
  for (let pixel = 0; pixel < depths.length; pixel++) {
    const isEdge = !isOut(pixel) && (isOut(pixel - 1) || isOut(pixel + 1) || isOut(pixel - THUMB) || isOut(pixel + THUMB));
    if (isEdge) context.rect((pixel % THUMB) - 0.4, Math.floor(pixel / THUMB) - 0.4, 1.8, 1.8);
  }
  context.fill();
}

// A surface as its outline, which also shows one that lies inside another. Other shapes in full.
function paintShape(context, { flat, cells, depths, colour }) {
  Object.assign(context, { fillStyle: colour, strokeStyle: colour, lineWidth: cells[0].length > 400 ? 0.6 : 1.8 });
  context.beginPath();
  if (depths) return paintOutline(context, depths);
  const size = flat.length > 200 ? 2 : 6;
  cells[0].forEach((row, n) => {
    const [x, y] = flat[row];
    if (cells.length === 1) return context.rect(x - size / 2, y - size / 2, size, size);
    context.moveTo(x, y);
    context.lineTo(flat[cells[1][n]][0], flat[cells[1][n]][1]);
  });
  cells.length === 1 ? context.fill() : context.stroke();
}

function paintSide(context, parts, axes, scale, left) {
  const shaded = { depths: new Float32Array(THUMB * THUMB).fill(-Infinity), lights: new Float32Array(THUMB * THUMB) };
  const shapes = [["own", OWN_LINE], ["fit", FIT]].flatMap(([which, colour]) =>
    parts.map(({ [which]: { points, cells } }) => {
      const flat = projected(points, axes, scale);
      const isPale = which === "own" && isCloud({ cells });
      return { flat, cells, colour: isPale ? CLOUD : colour, depths: cells.length === 3 && rasterised(flat, cells, which === "own" && shaded) };
    }),
  );
  const [image, face] = [new ImageData(THUMB, THUMB), channels(OWN)];
  shaded.lights.forEach((light, pixel) => light && image.data.set([light * face[0], light * face[1], light * face[2], 255], 4 * pixel));
  context.putImageData(image, left, 0);
  context.setTransform(1, 0, 0, 1, left, 0);
  for (const shape of shapes) paintShape(context, shape);
}

// On the template's scale, unless the subject would then leave the card.
async function paintCard(card) {
  const parts = await shapesOf(card.dataset.subject);
  const farthest = (most, { own }) => own.points.reduce((found, value) => Math.max(found, Math.abs(value)), most);
  const scale = (THUMB / 2 - 3) / parts.reduce(farthest, 0.9 * LONGEST);
  const context = Object.assign(card.querySelector("canvas"), { width: 2 * THUMB, height: THUMB }).getContext("2d");
  GALLERY_SIDES.forEach(({ axes }, n) => paintSide(context, parts, axes, scale, n * THUMB));
  card.dataset.drawn = "true";
}

function cardOf({ id, error }) {
  const className = packed.poor.includes(id) ? "card poor" : "card";
  const label = element("span", {}, element("b", {}, id), element("i", {}, error));
  const card = element("button", { type: "button", className, onclick: () => showSubject(id, card) }, element("canvas", { width: 2, height: 1 }), label);
  card.dataset.subject = id;
  return card;
}

async function startGallery() {
  const [from, other] = GALLERY_SIDES.map(({ name }) => ({ front: "the front", side: "the side", above: "the top" })[name]);
  const key = [{ text: "own shape", colour: OWN_LINE }, { text: "fit", colour: FIT }, { text: `Each is seen from ${from}, and from ${other}.` }];
  byId("gallery-key").append(...legendElements(key));
  const [first, rest] = [packed.subjects.slice(0, FIRST_CARDS).map(cardOf), packed.subjects.slice(FIRST_CARDS)];
  byId("cards").append(...first);
  const watcher = new IntersectionObserver((seen) => {
    for (const { target } of seen.filter((each) => each.isIntersecting)) watcher.unobserve(target), paintCard(target);
  }, { rootMargin: "300px" });
  Object.assign(byId("more"), { hidden: !rest.length, textContent: `Show all ${subjects.size}` }).onclick = () => {
    for (const card of rest.map(cardOf)) byId("cards").append(card), watcher.observe(card);
    byId("more").hidden = true;
  };
  if (rest.length) byId("unprinted").textContent = `These are the worst ${FIRST_CARDS} of ${subjects.size}. The page on screen has them all.`;
  for (const card of first) await paintCard(card); // these are printed, which cannot wait
}
