// The 3-D view and its controls. It shows the template along a motion, or a subject against its fit.

const [slider, motionMenu, colourMenu, subjectMenu] = ["slider", "motion", "colouring", "subject"].map(byId);
const A_SUBJECT = "subject"; // the last entry among the motions
const BY_STRUCTURE = "By structure";

const template = floats(scene.points);
for (const each of scene.motions) each.frames = each.frames.map(floats);
for (const structure of scene.structures) {
  const rows = Array.from({ length: structure.end - structure.start }, (_, row) => row);
  const breaks = new Set(structure.offsets);
  const ends = rows.filter((row) => !breaks.has(row));
  structure.cells = structure.triangles ?? (structure.offsets ? [ends.map((row) => row - 1), ends] : [rows]);
  structure.isGlyphs = 2 * ends.length === rows.length;
  structure.box = element("input", { type: "checkbox", checked: true });
}

const state = {
  layer: 0, // of the last motion that had maps
  colourings: [],
  chosenColour: null, // the title of the one that the user picked
  subject: null, // { id, parts }, once it is unpacked
  isTurned: false, // by the user
  cutFrom: null,
  pointable: [], // for each trace, what to say of one of its points
  legend: [],
};

const motion = () => scene.motions[motionMenu.value];
const onSubject = () => motionMenu.value === A_SUBJECT;
const colouring = () => (onSubject() ? undefined : state.colourings[colourMenu.value]);
const isShown = (n) => scene.structures[n].box.checked;

// What is drawn

function atSlider(frames) {
  if (frames.length === 1) return frames[0];
  const { low, high } = motion();
  const place = ((slider.value - low) / (high - low)) * (frames.length - 1);
  const first = Math.min(Math.floor(place), frames.length - 2);
  return frames[first].map((value, i) => value + (place - first) * (frames[first + 1][i] - value));
}

function movedTemplate() {
  if (!motion()) return template;
  const { frames, rows } = motion();
  const [moved, all] = [atSlider(frames), template.slice()];
  rows?.forEach((row, i) => all.set(moved.subarray(3 * i, 3 * i + 3), 3 * row));
  return rows ? all : moved;
}

// By the template's rows: a point's colour, and its value in words. Also the legend's entries.
function painter(points) {
  const map = colouring();
  if (!map) return { legend: scene.structures.flatMap(({ name }, n) => (isShown(n) ? [{ text: name, colour: structureColour(n) }] : [])) };
  if (map.scale === "direction") {
    const words = { letters: ["left–right", "front–back", "up–down"] }[byId("directions").value];
    const axis = (n) => words?.[n] ?? (marks().slice(2 * n, 2 * n + 2).filter(Boolean).join("–") || `along ${"xyz"[n]}`);
    return { colour: (row) => directionColour(points, row), legend: ["#eb0000", "#00eb00", "#0000eb"].map((colour, n) => ({ colour, text: axis(n) })) };
  }
  const values = atSlider((map.decoded ??= map.values.map(floats)));
  const [bare, grey] = [(map.bare ??= new Set(map.uncovered)), { text: map.grey ?? "no value", colour: scene.grey }];
  const lacking = (row) => (bare.has(row) ? scene.uncovered : Number.isNaN(values[row]) ? grey : null);
  const present = new Set();
  scene.structures.forEach(({ start, end }, n) => {
    for (let row = start; row < end && isShown(n); row++) present.add(lacking(row));
  });
  const amount = (row) => (map.scale === "p" ? `p = ${valueText(values[row], map, 2)}` : `${valueText(values[row], map, 3)} ${map.unit.replace(/^1 for.*/, "")}`);
  const known = map.values.length === 1 ? (map.colours ??= []) : []; // or each step of the slider would work them out
  return {
    colour: (row) => (known[row] ??= lacking(row)?.colour ?? colourOf(values[row], map)),
    text: (row) => lacking(row)?.text ?? amount(row).trim(),
    legend: [{ text: colouringTitle(map), colouring: map }, ...[grey, scene.uncovered].filter((entry) => present.has(entry))],
  };
}

// Each of the next two gives { traces, pointable, legend }. The structures' traces come first.
function templateDrawing(plane, opacity) {
  const points = movedTemplate();
  const { colour, text, legend } = painter(points);
  const [traces, pointable, rims] = [[], [], []];
  scene.structures.forEach(({ name, start, end, cells, isGlyphs }, n) => {
    const shape = cutOpen({ points: points.subarray(3 * start, 3 * end), cells }, plane);
    const [trace, rows] = shapeTrace(shape, colour ? (row) => colour(start + row) : structureColour(n), { opacity, width: isGlyphs ? 7 : 3 });
    traces.push({ ...trace, visible: trace.visible && isShown(n) });
    pointable.push((index) => (text && rows[index] >= 0 ? `${name}: ${text(start + rows[index])}` : name));
    if (isShown(n) && shape.rim.length) rims.push(lineTrace(shape.rim, INK, 4));
  });
  const arrows = motion()?.kind === "means" && scene.arrows[motion().maps];
  if (arrows) {
    traces.push(arrowTrace(arrows, scene.cameras[motion().maps].eye));
    legend.push({ text: "→ difference between the templates", colour: ARROWS });
  }
  return { traces: [...traces, ...rims], pointable, legend };
}

function subjectDrawing(plane, opacity) {
  const [traces, pointable, legend] = [[], [], []];
  if (!state.subject) return { traces, pointable, legend };
  const { id, parts } = state.subject;
  const [withOwn, withFit] = [byId("own").checked, onSubject() && byId("fit").checked];
  const isSolid = parts.some(({ own }) => own.cells.length === 3);
  // Beside the moving template, which has colours of its own, the subject is a dark net.
  const [face, line] = onSubject() ? [OWN, OWN_LINE] : [INK, INK];

  function add(whole, colour, lineColour, asNet, text, size) {
    const shape = cutOpen(whole, plane);
    const isSurface = shape.cells.length === 3;
    const isNet = asNet && isSurface;
    pointable[traces.length] = () => text;
    // Where it is cut open, the two rims tell more than a net would.
    if (!isNet) traces.push(shapeTrace(shape, isSurface ? colour : lineColour, { opacity, size })[0]);
    else if (!plane) traces.push({ ...wireTrace(shape, lineColour), opacity: opacity ** 2 });
    if (shape.rim.length) traces.push(lineTrace(shape.rim, lineColour, 5));
  }

  for (const { structure, own, fit } of parts.filter((part) => isShown(part.structure))) {
    const { name } = scene.structures[structure];
    const size = isCloud(own) ? 2 : 5;
    if (withOwn) add(own, face, isCloud(own) ? CLOUD : line, !onSubject(), `${name}: own shape of ${id}`, size);
    const isJoined = 3 * fit.cells[0].length > fit.points.length / 3; // unlike the triangles of Diracs
    if (withFit) add(fit, FIT, FIT, withOwn && isJoined, `${name}: fit of ${id}`, Math.max(size, 3));
  }
  if (withOwn) legend.push({ text: `own shape of ${id}${subjects.get(id).coarse ? ", with fewer points than its file" : ""}`, colour: isSolid ? face : parts.every(({ own }) => isCloud(own)) ? CLOUD : line });
  if (withFit) legend.push({ text: `fit of ${id}`, colour: FIT });
  return { traces, pointable, legend };
}

// Plotly cuts off what leaves the axes, and a large motion or an odd subject leaves the template's box.
const limits = [...scene.reach];
const widen = (points) => points.forEach((value, i) => (limits[i % 3] = Math.max(limits[i % 3], 1.01 * Math.abs(value))));
scene.motions.flatMap((each) => each.frames).forEach(widen);
// The subjects' mean, at rest in a mode, can lie far from a fixed template.
const mode = scene.motions.find((each) => each.kind === "mode");
const framed = [...template, ...(mode?.frames[mode.frames.length >> 1] ?? [])];

function homeCamera() {
  const own = onSubject() ? (state.subject?.parts ?? []).flatMap((part) => Array.from(part.own.points)) : [];
  return framing(scene.cameras[state.layer], framed.concat(own));
}

function layout() {
  const [xaxis, yaxis, zaxis] = limits.map((reach) => ({ visible: false, showspikes: false, range: [-reach, reach] }));
  const { eye, up, center } = camera();
  const aspectratio = xyz(limits.map((reach) => reach / LONGEST));
  const seen = { camera: { eye: xyz(eye), up: xyz(up), center: xyz(center) }, dragmode: "orbit" };
  return { margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, scene: { xaxis, yaxis, zaxis, aspectratio, aspectmode: "manual", ...seen } };
}

// What is said of it

function describe() {
  if (onSubject()) return state.subject ? `${state.subject.id} against its fit, which is ${subjects.get(state.subject.id).error} away on average` : "";
  if (!motion() || motion().kind === "still") return "";
  const { kind, ends, labels, low, high } = motion();
  const at = Number(slider.value);
  if (kind === "time") return labels[Math.round(((at - low) / (high - low)) * (labels.length - 1))];
  const share = (value) => `${Math.round(100 * Math.abs(value))}%`;
  if (kind === "mode") return at === 0 ? "The mean" : `${at > 0 ? "+" : ""}${at.toFixed(2)} standard deviations`;
  if (kind === "discriminant") return at === 0 ? "Between the two" : `Towards ${ends[+(at > 0)]}, by ${share(at)} of the gap`;
  if (kind === "subject") return at === 0 ? "The template" : at === 1 ? `The fit of ${ends[0]}` : `${share(at)} of the way to the fit of ${ends[0]}`;
  if (at === 0 || at === 1) return `The mean of ${ends[at]}`;
  if (at > 0 && at < 1) return `${share(at)} of the way to ${ends[1]}`;
  return `Exaggerated: ${share(at > 1 ? at - 1 : at)} beyond ${ends[+(at > 1)]}`;
}

const titles = () => [motion()?.title ?? (onSubject() ? "" : "The template"), describe()].filter(Boolean);

function sliderMarks() {
  const { kind, ends, labels, low, high } = motion() ?? {};
  const found = {
    means: () => ends.map((end, at) => [at, end]),
    discriminant: () => [[low, `towards ${ends[0]}`], [high, `towards ${ends[1]}`]],
    mode: () => [[-2, "−2 SD"], [0, "mean"], [2, "+2 SD"]],
    subject: () => [[0, "template"], [1, `fit of ${ends[0]}`]],
    time: () => [[low, labels[0]], [high, labels.at(-1)]],
  };
  return (found[kind]?.() ?? []).map(([at, text]) => {
    const className = at === low ? "first" : at === high ? "last" : "";
    const onclick = () => ((slider.value = at), draw());
    return element("button", { type: "button", className, onclick, title: text, style: `left:${(100 * (at - low)) / (high - low)}%` }, text);
  });
}

function advise() {
  const { caption, caveat } = byId("advice").dataset;
  const letters = `The letters mark right, left, anterior, posterior, superior and inferior. ${caveat} `;
  const directions = { letters, named: "The axes are those of the files' frames, as you have named them. ", none: "" };
  const how = element("span", { className: "screen" }, "Drag to turn the view. To zoom, hold Ctrl or ⌘ and turn the wheel. Point at it to read a value. ");
  const what = onSubject() ? "The subject is aligned with the template, as it was for the fit." : caption;
  byId("advice").replaceChildren(how, directions[byId("directions").value], what);
  byId("axes").hidden = byId("directions").value !== "named";
}

async function draw() {
  const [share, opacity] = [Number(byId("cut").value), byId("clear").checked ? 0.55 : 1];
  state.cutFrom = share ? (state.cutFrom ?? cameraAxes()[2]) : null;
  const plane = share ? planeThrough(template, state.cutFrom, share) : null;
  const drawings = [...(onSubject() ? [] : [templateDrawing(plane, opacity)]), subjectDrawing(plane, opacity)];
  const traces = drawings.flatMap((each) => each.traces);
  state.pointable = drawings.flatMap((each) => each.traces.map((_, n) => each.pointable[n]));
  state.legend = drawings.flatMap((each) => each.legend);
  byId("legend").replaceChildren(...legendElements(state.legend));
  byId("position").value = describe();
  byId("pointed").hidden = true; // it told of what was there before
  byId("shown").textContent = titles().join(": ");
  // With nothing to show, Plotly would drop the scene and its camera.
  const nothing = { ...lineTrace([[0, 0, 0]], INK, 1), opacity: 0 };
  const taken = asked;
  await Plotly.react(view, traces.some((trace) => trace.visible !== false) ? traces : [nothing], layout(), { responsive: true, displayModeBar: false });
  if (asked === taken) asked = null;
  drawCompass();
}

// The controls

async function look(wanted) {
  [asked, state.isTurned] = [wanted, true];
  const { eye, up, center } = wanted;
  await Plotly.relayout(view, { "scene.camera": { eye: xyz(eye), up: xyz(up), center: xyz(center) } });
  if (asked === wanted) asked = null;
  drawCompass();
}

// A test's maps stay on offer under the motions that have none.
function offerColourings() {
  const { kind, maps, shadings = [] } = motion() ?? {};
  const own = scene.maps[maps] ?? [];
  const borrowed = scene.maps[maps] ? [] : (scene.maps[state.layer] ?? []).filter((map) => map.values.length === 1);
  const [lead, rest] = [scene.general.slice(0, 1), scene.general.slice(1)];
  const first = kind === "means" ? [...own, ...shadings, ...scene.general] : [...lead, ...shadings, ...own, ...rest];
  const before = colourMenu.selectedOptions[0]?.text;
  state.colourings = [...first, ...borrowed];
  const names = [...state.colourings.map((map) => map.title), BY_STRUCTURE];
  colourMenu.replaceChildren(...names.map((name, n) => new Option(name, n)));
  const wishes = [state.chosenColour, first[0]?.title, before, BY_STRUCTURE];
  colourMenu.value = names.indexOf(wishes.find((name) => names.includes(name)));
}

async function chooseMotion() {
  const isStill = !motion() || motion().kind === "still";
  Object.assign(slider, { min: motion()?.low ?? 0, max: motion()?.high ?? 0, disabled: isStill, value: 0 });
  byId("stops").replaceChildren(...sliderMarks());
  byId("play").hidden = byId("track").hidden = isStill;
  state.layer = motion()?.maps ?? state.layer;
  if (!onSubject()) offerColourings();
  const id = onSubject() ? subjectMenu.value : motion()?.kind === "subject" ? motion().ends[0] : null;
  byId("who").hidden = byId("fit").parentNode.hidden = !onSubject();
  byId("colours").hidden = onSubject();
  byId("own").parentNode.hidden = !subjects.has(id);
  byId("worse").disabled = subjectMenu.selectedIndex === 0;
  byId("better").disabled = subjectMenu.selectedIndex === subjects.size - 1;
  advise();
  state.subject = null;
  const loading = (state.loading = subjects.has(id) ? shapesOf(id) : null);
  if (!onSubject()) await drawAnew(); // a motion need not wait for the subject
  if (!loading) return;
  const parts = await loading;
  if (state.loading !== loading) return; // another was chosen meanwhile
  state.subject = { id, parts };
  parts.forEach(({ own, fit }) => [own.points, fit.points].forEach(widen));
  if (onSubject() || byId("own").checked) await drawAnew();
}

// Another test turns the view to its own finding, unless the user has turned it.
function drawAnew() {
  if (!state.isTurned) asked = homeCamera();
  return draw();
}

function switchMotion() {
  byId("own").checked = onSubject();
  return chooseMotion();
}

// From is the element that asked for it, to which a button leads back.
function showSubject(id, from) {
  [motionMenu.value, subjectMenu.value] = [A_SUBJECT, shownFor.get(id)];
  Object.assign(byId("back"), { hidden: false, onclick: () => from.scrollIntoView({ block: "center" }) });
  byId("viewer").scrollIntoView();
  return switchMotion();
}

let playing = false;
async function play() {
  const run = (playing = playing ? false : {});
  byId("play").textContent = playing ? "Pause" : "Play";
  for (const start = performance.now(); run && playing === run; await new Promise(requestAnimationFrame)) {
    if (slider.disabled) return play();
    const { kind, low, high } = motion();
    const phase = (performance.now() - start) / 700;
    slider.value = low + (high - low) * (kind === "time" ? (phase / 6) % 1 : (1 + Math.sin(phase)) / 2);
    await draw();
  }
}

function savePicture() {
  const canvas = paintView(element("canvas"), titles(), state.legend);
  element("a", { href: canvas.toDataURL("image/png"), download: "view.png" }).click();
}

function connectCamera() {
  for (const [name, standard] of Object.entries(STANDARD)) {
    byId(name).onclick = () => {
      [asked, state.isTurned, state.cutFrom] = [turnedTo(standard), true, null];
      draw();
    };
  }
  byId("nearer").onclick = () => look(zoomed(1.25));
  byId("farther").onclick = () => look(zoomed(0.8));
  byId("reset").onclick = () => {
    [asked, state.isTurned, byId("cut").value] = [homeCamera(), false, 0];
    draw();
  };
  const onWheel = (event) => {
    event.stopPropagation(); // or Plotly would keep the page from scrolling
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    look(zoomed(Math.exp(-Math.min(Math.max(event.deltaY, -30), 30) / 200)));
  };
  view.addEventListener("wheel", onWheel, { capture: true, passive: false });
  view.on("plotly_relayouting", drawCompass);
  view.on("plotly_relayout", drawCompass);
}

function connectPointer() {
  const pointed = byId("pointed");
  view.on("plotly_hover", ({ points: [{ curveNumber, pointNumber }] }) => {
    pointed.value = state.pointable[curveNumber]?.(pointNumber) ?? "";
    pointed.hidden = !pointed.value;
  });
  view.on("plotly_unhover", () => (pointed.hidden = true));
  view.addEventListener("pointerleave", () => (pointed.hidden = true));
  view.addEventListener("pointermove", ({ offsetX, offsetY, buttons }) => {
    state.isTurned ||= buttons > 0;
    Object.assign(pointed.style, { left: `${offsetX + 14}px`, top: `${offsetY + 14}px` });
  });
}

async function startViewer() {
  const motions = scene.motions.length ? scene.motions.map((each, n) => new Option(each.title, n)) : [new Option("The template", -1)];
  motionMenu.append(...motions, new Option("A subject against its fit", A_SUBJECT));
  subjectMenu.append(...packed.subjects.map(({ id, error }) => new Option(`${id} (${error})`, id)));
  byId("structures").append(...scene.structures.map(({ box, name }) => element("label", {}, box, ` ${name}`)));
  const isLetters = String(scene.marks) === String(scene.letters);
  byId("directions").value = isLetters ? "letters" : scene.marks.length ? "named" : "none";
  ["+x", "−x", "+y", "−y", "+z", "−z"].forEach((axis, n) => {
    const input = element("input", { value: (!isLetters && scene.marks[n]) || axis, oninput: draw });
    byId("axes").append(element("label", {}, `${axis} (${scene.letters[n]}) `, input));
  });

  motionMenu.onchange = switchMotion;
  subjectMenu.onchange = chooseMotion;
  for (const [name, step] of [["worse", -1], ["better", 1]]) byId(name).onclick = () => ((subjectMenu.selectedIndex += step), chooseMotion());
  colourMenu.onchange = () => ((state.chosenColour = colourMenu.selectedOptions[0].text), draw());
  byId("directions").onchange = () => (advise(), draw());
  for (const box of [...["clear", "own", "fit"].map(byId), ...scene.structures.map((each) => each.box)]) box.onchange = draw;
  slider.oninput = byId("cut").oninput = draw;
  byId("play").onclick = play;
  byId("save").onclick = savePicture;
  await chooseMotion();
  connectCamera();
  connectPointer();
}
