// The controls. Those of one name move together, and the page is redrawn from what they say.

const data = JSON.parse(document.getElementById("data").textContent);
const land = pixelsOf(data.land.fraction, data.land.grid);
const control = (name) => document.querySelector(`[name=${name}]`);
const chosenRun = () => data.runs[control("run").value];

function showCharts() {
  for (const block of document.querySelectorAll("[data-run]")) {
    block.hidden = block.dataset.run !== control("run").value;
  }
  const wanted = (chart) => Object.entries(chart.when).every(([name, value]) => control(name).value === `${value}`);
  for (const holder of document.querySelectorAll(".charts")) {
    const charts = data.charts.filter((chart) => chart.section === holder.closest("section").id && wanted(chart));
    const gaps = (chart) => ("run" in chart.when ? chosenRun().gaps : data.runs.flatMap((run) => run.gaps));
    const figures = charts.map((chart) => drawChart(chart, data.runs, gaps(chart)));
    const nothing = html("p", { class: "empty" }, holder.dataset.otherwise ?? "There are no such observations.");
    holder.replaceChildren(...(figures.length ? figures : [nothing]));
  }
}

/** Keeps the present choice if it is still on offer. `fallback` is an index, as for Array.at. */
function offer(select, options, fallback) {
  const kept = options.find(([value]) => value === select.value) ?? options.at(fallback);
  select.replaceChildren(...options.map(([value, name]) => new Option(name, value)));
  select.value = kept?.[0];
}

async function drawMaps() {
  for (const [name, choices] of [["difference", data.differences], ["network", chosenRun().impacts]]) {
    const panel = document.getElementById(`map-${name}`);
    if (!panel || (panel.hidden = !choices)) continue;
    offer(control(name), choices.map((one) => [one.name, one.name]), 0);
    drawBoxes(panel, choices[control(name).selectedIndex], await land);
  }
  const { maps } = chosenRun();
  const titled = ({ time, status }) => [time, status === "analysed" ? time : `${time}, ${status}`];
  offer(control("cycle"), maps.map(titled), -1);
  const cycle = maps[control("cycle").selectedIndex];
  document.getElementById("earlier").disabled = !cycle || cycle === maps[0];
  document.getElementById("later").disabled = cycle === maps.at(-1);
  const warning = document.getElementById("map-warning");
  warning.hidden = cycle?.status === "analysed";
  warning.textContent = cycle
    ? "This cycle used no observations, so its analysis is only a forecast."
    : "No cycle's fields could be read: see Cycles.";
  document.querySelector("#maps .columns").hidden = !cycle;
  if (!cycle) return;

  offer(control("field"), Object.entries(cycle.fields).map(([name, field]) => [name, field.name]), 0);
  const name = control("field").value;
  const others = data.runs.flatMap((run) => run.maps).flatMap((other) => other.fields[name] ?? []);
  for (const kind of ["analysis", "increment", "spread"]) {
    const panel = document.getElementById(`map-${kind}`);
    await drawField(panel, kind, cycle, name, others, await land, control("stations").checked);
  }
  await drawCoverage(document.getElementById("map-coverage"), cycle, data.platforms, await land);
}

// One drawing at a time, or a slow one could paint over a later one.
let drawing = Promise.resolve();
function showMaps() {
  const section = document.getElementById("maps");
  section.ariaBusy = "true";
  const mine = (drawing = drawing.then(drawMaps, drawMaps).then(() => {
    if (drawing === mine) section.ariaBusy = "false";
  }));
}

document.addEventListener("change", ({ target }) => {
  for (const twin of document.querySelectorAll(`select[name=${target.name}]`)) twin.value = target.value;
  const onMap = ["cycle", "field", "stations", "difference", "network"].includes(target.name);
  if (!onMap) showCharts();
  if (onMap || target.name === "run") showMaps();
});
for (const [id, step] of [["earlier", -1], ["later", 1]]) {
  document.getElementById(id).onclick = () => {
    const select = control("cycle");
    if (select.options[select.selectedIndex + step]) select.selectedIndex += step;
    showMaps();
  };
}
for (const canvas of document.querySelectorAll("canvas")) {
  canvas.onclick = () => canvas.parentElement.classList.toggle("large");
}
showCharts();
showMaps();
