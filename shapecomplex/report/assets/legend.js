// The legend, in the page and in a saved picture.
// It is a list of entries: { text }, with a colour for a swatch, or with a colouring for its bar.

const BAR = 300;

function colouringTitle({ title, unit, scale, contrast }) {
  return (scale === "p" || unit === "FA" || !unit ? title : `${title}, ${unit}`) + (contrast ? ` (${contrast})` : "");
}

// Each has its share of the bar, and its text. Of p-values, the middle is the nearest power of ten.
function ticksOf(colouring) {
  const { scale, low, high } = colouring;
  const middle = scale === "p" ? Math.round((low + high) / 2) : (low + high) / 2;
  return [low, middle, high].map((value) => [(value - low) / (high - low), valueText(value, colouring, 2)]);
}

function legendElements(entries) {
  return entries.flatMap(({ text, colour, colouring }) => {
    const swatch = colour ? [element("span", { className: "swatch", style: `background:${colour}` })] : [];
    const label = element("span", {}, ...swatch, text);
    if (!colouring) return [label];
    const ticks = ticksOf(colouring).map(([share, tick]) => element("span", { style: `left:${100 * share}%` }, tick));
    return [label, element("div", { className: "bar", style: `background:linear-gradient(to right,${scene.scales[colouring.scale]})` }, ...ticks)];
  });
}

// In centred rows from the top down. It returns where the last one ends.
function paintLegend(context, entries, width, top) {
  Object.assign(context, { font: `14px ${FONT}`, textBaseline: "top" });
  const beside = ({ colour, colouring }) => (colour ? 20 : colouring ? BAR + 50 : 0) + 18;
  const textWidth = (entry) => Math.min(context.measureText(entry.text).width, Math.max(width - beside(entry), 40));
  const rowWidth = (row) => row.reduce((sum, entry) => sum + textWidth(entry) + beside(entry), 0);
  const rows = [[]];
  for (const entry of entries) {
    if (rows.at(-1).length && rowWidth([...rows.at(-1), entry]) > width) rows.push([]);
    rows.at(-1).push(entry);
  }
  for (const row of rows) {
    let left = (width - rowWidth(row)) / 2 + 9;
    for (const entry of row) {
      if (entry.colour) Object.assign(context, { fillStyle: entry.colour }).fillRect(left, top, 14, 14);
      Object.assign(context, { fillStyle: INK, textAlign: "left" });
      context.fillText(entry.text, left + (entry.colour ? 20 : 0), top, textWidth(entry));
      if (entry.colouring) paintBar(context, entry.colouring, left + textWidth(entry) + 28, top);
      left += textWidth(entry) + beside(entry);
    }
    top += row.some((entry) => entry.colouring) ? 42 : 24;
  }
  return top;
}

function paintBar(context, colouring, left, top) {
  const [stops, gradient] = [scene.scales[colouring.scale], context.createLinearGradient(left, 0, left + BAR, 0)];
  stops.forEach((stop, n) => gradient.addColorStop(n / (stops.length - 1), stop));
  Object.assign(context, { fillStyle: gradient }).fillRect(left, top, BAR, 14);
  Object.assign(context, { fillStyle: INK, textAlign: "center" });
  for (const [share, tick] of ticksOf(colouring)) context.fillText(tick, left + share * BAR, top + 18);
}

// The view as it stands, with its compass, and any title above and legend below.
function paintView(canvas, titles = [], entries = []) {
  const plot = glScene()?.glplot;
  if (!plot?.canvas.width) return canvas; // the browser has no WebGL
  plot.redraw();
  const [shown, height] = [(480 * plot.canvas.width) / plot.canvas.height, 480];
  const [width, top, context] = [Math.max(shown, 720), titles.length ? 22 * titles.length + 14 : 0, canvas.getContext("2d")];
  const bottom = entries.length ? paintLegend(context, entries, width, top + height + 8) + 4 : top + height;
  Object.assign(canvas, { width: 2 * width, height: 2 * bottom }); // which also clears it
  context.scale(2, 2);
  Object.assign(context, { fillStyle: "#fff" }).fillRect(0, 0, width, bottom);
  context.drawImage(plot.canvas, (width - shown) / 2, top, shown, height);
  Object.assign(context, { fillStyle: INK, textAlign: "center", textBaseline: "top" });
  titles.forEach((title, n) => {
    context.font = `${n ? 14 : "600 16"}px ${FONT}`;
    context.fillText(title, width / 2, 10 + 22 * n, width - 20);
  });
  paintLegend(context, entries, width, top + height + 8);
  context.translate(0, top + height - COMPASS.height);
  paintCompass(context);
  return canvas;
}
