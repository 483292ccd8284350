"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const scene = JSON.parse(byId("scene").textContent);
  const [view, slider, motionMenu, colourMenu] = ["view", "slider", "motion", "colouring"].map(byId);
  const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["toImage"]] };

  const { grey: GREY, palette: STRUCTURES, scales: SCALES } = scene;

  const ARROWS = "#c2185b";

  const floats = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const channels = (hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));
  const element = (tag, properties = {}, ...children) => {
    const made = Object.assign(document.createElement(tag), properties);
    made.append(...children); // strings become text, never markup
    return made;
  };
  const xyz = ([x, y, z]) => ({ x, y, z });

  const template = floats(scene.points);
  for (const own of scene.motions) own.frames = own.frames.map(floats);
  const motion = () => scene.motions[motionMenu.value];
  const colourings = () => {
    const [maps, shadings] = [scene.maps[motion()?.maps] ?? [], motion()?.shadings ?? []];
    const [first, ...rest] = scene.general;
    const lead = first ? [first] : [];
    return motion()?.kind === "means" ? [...maps, ...shadings, ...scene.general] : [...lead, ...shadings, ...maps, ...rest];
  };
  const colouring = () => colourings()[colourMenu.value];
  const shown = scene.structures.map((own) => element("input", { type: "checkbox", checked: true }));

  // The rows of a structure's points in drawing order; -1 lifts the pen between streamlines.
  for (const own of scene.structures) {
    const starts = new Set(own.offsets?.slice(1));
    own.rows = [];
    for (let i = 0; i < own.end - own.start; i++) own.rows.push(...(starts.has(i) ? [-1] : []), own.start + i);
  }

  function atSlider(frames) {
    if (frames.length === 1) return frames[0];
    const { low, high } = motion();
    const place = ((slider.value - low) / (high - low)) * (frames.length - 1);
    const first = Math.min(Math.floor(place), frames.length - 2);
    return frames[first].map((value, i) => value + (place - first) * (frames[first + 1][i] - value));
  }

  function points() {
    if (!motion()) return template;
    const { frames, rows } = motion();
    const [moved, all] = [atSlider(frames), template.slice()];
    rows?.forEach((row, i) => all.set(moved.subarray(3 * i, 3 * i + 3), 3 * row));
    return rows ? all : moved;
  }

  function coordinates() {
    const now = points();
    const along = (axis) => scene.structures.map((own) => own.rows.map((row) => (row < 0 ? null : now[3 * row + axis])));
    return xyz([0, 1, 2].map(along));
  }

  function colourOf(value, { scale, low, high }) {
    if (value === undefined || Number.isNaN(value)) return GREY;
    const stops = SCALES[scale];
    const place = Math.min(Math.max((value - low) / (high - low), 0), 1) * (stops.length - 1);
    const first = Math.min(Math.floor(place), stops.length - 2);
    const [a, b] = [stops[first], stops[first + 1]].map(channels);
    return `rgb(${a.map((c, i) => Math.round(c + (place - first) * (b[i] - c)))})`;
  }

  // A glyph is a line from an even row to the next.
  function directionOf(row, now) {
    const start = 3 * (row - (row % 2));
    const along = [0, 1, 2].map((axis) => Math.abs(now[start + 3 + axis] - now[start + axis]));
    return row < 0 ? GREY : `rgb(${along.map((part) => Math.round((235 * part) / Math.hypot(...along)))})`;
  }

  // A shaft and two barbs each, with the pen lifted between them.
  function arrows() {
    const own = motion()?.kind === "means" && scene.arrows[motion().maps];
    if (!own) return [];
    const [points, vectors] = own;
    const { eye } = scene.cameras[motion().maps];
    const along = (axis) =>
      points[axis].flatMap((middle, i) => {
        const [next, last] = [(axis + 1) % 3, (axis + 2) % 3];
        const [run, side] = [vectors[axis][i], vectors[next][i] * eye[last] - vectors[last][i] * eye[next]];
        const tip = middle + run / 2;
        return [middle - run / 2, tip, null, tip - 0.3 * run + 0.15 * side, tip, tip - 0.3 * run - 0.15 * side, null];
      });
    return [{ ...xyz([0, 1, 2].map(along)), type: "scatter3d", mode: "lines", line: { color: ARROWS, width: 4 }, hoverinfo: "skip" }];
  }

  function traces() {
    const [at, now, byDirection] = [coordinates(), points(), colouring()?.scale === "direction"];
    const values = colouring() && atSlider((colouring().decoded ??= colouring().values.map(floats)));
    const meshes = scene.structures.map((own, n) => {
      const plain = STRUCTURES[n % STRUCTURES.length];
      const color = values ? own.rows.map((row) => (byDirection ? directionOf(row, now) : colourOf(values[row], colouring()))) : plain;
      const common = { x: at.x[n], y: at.y[n], z: at.z[n], text: own.label, hoverinfo: "text", visible: shown[n].checked };
      if (own.kind === "bundle") return { ...common, type: "scatter3d", mode: "lines", line: { color, width: own.offsets.length - 1 === (own.end - own.start) / 2 ? 7 : 3 } };
      if (own.kind === "landmarks") return { ...common, type: "scatter3d", mode: "markers", marker: { color, size: 5 } };
      const [i, j, k] = own.triangles;
      const lighting = { ambient: 0.62, diffuse: 0.5, specular: 0.08, fresnel: 0.05, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
      return { ...common, type: "mesh3d", i, j, k, lighting, opacity: byId("clear").checked ? 0.55 : 1, lightposition: xyz([0.3, 0.6, -4]), [values ? "vertexcolor" : "color"]: color };
    });
    const ends = (axis) => [0, 1, 2].flatMap((n) => (n === axis ? [0.97, -0.97] : [0, 0]).map((side) => side * scene.reach[axis]));
    const letters = { ...xyz([0, 1, 2].map(ends)), text: [..."RLAPSI"], textposition: "middle center", textfont: { color: "#586672" } };
    return [...meshes, ...arrows(), { ...letters, type: "scatter3d", mode: "text", hoverinfo: "skip" }];
  }

  // Plotly cuts off what leaves the axes, and a large motion leaves the template's box.
  const limits = [...scene.reach];
  for (const frame of scene.motions.flatMap((own) => own.frames)) {
    frame.forEach((value, i) => (limits[i % 3] = Math.max(limits[i % 3], 1.01 * Math.abs(value))));
  }
  // The subjects' mean, at rest in a mode, can lie far from a fixed template.
  const mode = scene.motions.find((own) => own.kind === "mode");
  const framed = [...template, ...(mode?.frames[mode.frames.length >> 1] ?? [])];

  let facing = 0;
  function layout() {
    const [xaxis, yaxis, zaxis] = limits.map((reach) => ({ visible: false, showspikes: false, range: [-reach, reach] }));
    const longest = Math.max(...scene.reach);
    facing = motion()?.maps ?? facing; // another test turns the view to its own finding
    const { eye, up } = scene.cameras[facing];
    // Far enough for a tall template to fit Plotly's 45° view.
    const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
    const upward = up.map((c, axis) => c - dot(up, eye) * eye[axis]);
    let distance = 1.12;
    for (let row = 0; row < framed.length; row += 3) {
      const point = framed.slice(row, row + 3);
      const needed = dot(point, eye) + (2.7 * Math.abs(dot(point, upward))) / Math.hypot(...upward);
      distance = Math.max(distance, needed / longest / 2);
    }
    const camera = { eye: xyz(eye.map((c) => distance * c)), up: xyz(up) };
    const aspectratio = xyz(limits.map((reach) => reach / longest));
    return {
      margin: { l: 0, r: 0, t: 0, b: 0 },
      showlegend: false,
      uirevision: `view ${facing}`,
      scene: { xaxis, yaxis, zaxis, camera, aspectratio, aspectmode: "manual", dragmode: "orbit" },
    };
  }

  function legend() {
    const swatch = (colour, text) => element("span", {}, element("span", { className: "swatch", style: `background:${colour}` }), text);
    if (!colouring()) return scene.structures.map((own, n) => swatch(STRUCTURES[n % STRUCTURES.length], own.name));
    const { title, unit, scale, low, high, grey } = colouring();
    if (scale === "direction") return [swatch("#eb0000", "left–right"), swatch("#00eb00", "front–back"), swatch("#0000eb", "up–down")];
    // A p-value's scale is its negative logarithm, so the middle is the nearest power of ten.
    const middle = scale === "p" ? Math.round((low + high) / 2) : (low + high) / 2;
    const ticks = [low, middle, high].map((value) => {
      const text = Number((scale === "p" ? 10 ** -value : value).toPrecision(2));
      return element("span", { style: `left:${(100 * (value - low)) / (high - low)}%` }, `${scale === "signed" && text > 0 ? "+" : ""}${text}`);
    });
    const bar = element("div", { className: "bar", style: `background:linear-gradient(to right,${SCALES[scale]})` }, ...ticks);
    return [element("span", {}, scale === "p" || unit === "FA" ? title : `${title}, ${unit}`), bar, ...(grey ? [swatch(GREY, grey)] : [])];
  }

  function describe() {
    if (!motion() || motion().kind === "still") return "";
    const { kind, ends, labels, low, high } = motion();
    const at = Number(slider.value);
    if (kind === "time") return labels[Math.round(((at - low) / (high - low)) * (labels.length - 1))];
    const share = (value) => `${Math.round(100 * Math.abs(value))}%`;
    if (kind === "mode") return at === 0 ? "The mean" : `${at > 0 ? "+" : ""}${at.toFixed(2)} standard deviations`;
    if (kind === "discriminant") return at === 0 ? "Between the two" : `Towards ${ends[+(at > 0)]}, by ${share(at)} of the gap`;
    if (kind === "subject") return at === 0 ? "The template" : at === 1 ? ends[0] : `${share(at)} of the way to ${ends[0]}`;
    if (at === 0 || at === 1) return `The mean of ${ends[at]}`;
    if (at > 0 && at < 1) return `${share(at)} of the way to ${ends[1]}`;
    return `Exaggerated: ${share(at > 1 ? at - 1 : at)} beyond ${ends[+(at > 1)]}`;
  }

  function draw() {
    const key = arrows().map(() => element("span", { style: `color:${ARROWS}` }, "→ difference between the templates"));
    byId("legend").replaceChildren(...legend(), ...key);
    byId("position").value = describe();
    return Plotly.react(view, traces(), layout(), CONFIG);
  }

  function move() {
    if (colouring()?.values.length > 1 || colouring()?.scale === "direction") return draw();
    byId("position").value = describe();
    return Plotly.restyle(view, coordinates(), scene.structures.map((_, n) => n));
  }

  function chooseMotion() {
    Object.assign(slider, { min: motion()?.low ?? 0, max: motion()?.high ?? 0, disabled: !motion() || motion().kind === "still" });
    slider.value = 0;
    colourMenu.replaceChildren(...colourings().map((own, n) => new Option(own.title, n)), new Option("By structure", -1));
    return draw();
  }

  let playing = false;
  async function play() {
    playing = !playing;
    byId("play").textContent = playing ? "Pause" : "Play";
    for (const start = performance.now(); playing && motion(); ) {
      const { kind, low, high } = motion();
      const phase = (performance.now() - start) / 700;
      slider.value = low + (high - low) * (kind === "time" ? (phase / 6) % 1 : (1 + Math.sin(phase)) / 2);
      await move();
      await new Promise(requestAnimationFrame);
    }
  }

  motionMenu.append(...scene.motions.map((own, n) => new Option(own.title, n)));
  byId("structures").append(...scene.structures.map((own, n) => element("label", {}, shown[n], ` ${own.name}`)));
  motionMenu.onchange = chooseMotion;
  for (const control of [colourMenu, byId("clear"), ...shown]) control.onchange = draw;
  slider.oninput = move;
  byId("play").onclick = play;

  const plots = [...document.querySelectorAll(".plot")].map((place) => {
    const figure = JSON.parse(place.firstElementChild.textContent);
    return Plotly.newPlot(place, figure.data, figure.layout, CONFIG);
  });
  Promise.all([chooseMotion(), ...plots]).then(() => (document.body.dataset.ready = "true"));
})();
