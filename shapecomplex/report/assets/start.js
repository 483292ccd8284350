// Draws the plots, starts the other scripts, and gets the page ready to print.

// A trace of subjects has their ids as its customdata.
async function startPlot(place) {
  const { data, layout } = JSON.parse(place.firstElementChild.textContent);
  await Plotly.newPlot(place, data, layout, { responsive: true, displaylogo: false, modeBarButtons: [["toImage"]] });
  place.on("plotly_click", ({ points }) => {
    const id = points.map(({ customdata }) => [customdata].flat()[0]).find((each) => shownFor.has(each));
    if (id !== undefined) showSubject(id, place);
  });
  // So that the style sheet can scale it to the paper.
  const scalable = () => {
    const [width, height] = ["width", "height"].map((side) => place.querySelector(".main-svg").getAttribute(side));
    place.style.setProperty("--shape", `${width} / ${height}`);
    for (const layer of place.querySelectorAll(".main-svg")) layer.setAttribute("viewBox", `0 0 ${width} ${height}`);
  };
  place.on("plotly_afterplot", scalable);
  scalable();
}

// A browser prints a WebGL canvas blank, so the paper gets a copy of it.
addEventListener("beforeprint", () => paintView(byId("still")));

startTables();
Promise.all([startViewer(), ...[...document.querySelectorAll(".plot")].map(startPlot), startGallery()]).then(() => (document.body.dataset.ready = "true"));
