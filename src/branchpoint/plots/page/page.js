"use strict";
const RINGS = 16, RAYS = 48;
// In a frame of fewer pixels, the camera steps back to keep the labels in view.
const NARROW = 480;
const panels = [...document.querySelectorAll(".panel")], sheets = document.getElementById("sheets");
const times = ([a, b], [c, d]) => [a * c - b * d, a * d + b * c];
const plus = ([a, b], [c, d]) => [a + c, b + d];
const polar = (radius, angle) => [radius * Math.cos(angle), radius * Math.sin(angle)];
// Plotly reads markup in its labels.
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// The parameter and the eigenvalue on a polar grid that winds once for each sheet.
function surface({ centre, coefficients, branches, reach }) {
  return Array.from({ length: RINGS }, (_, ring) =>
    Array.from({ length: RAYS * branches + 1 }, (_, ray) => {
      const radius = (reach * ring) / (RINGS - 1), angle = (2 * Math.PI * ray) / (RAYS * branches);
      const root = polar(radius, angle);
      const eigenvalue = coefficients.reduceRight((sum, each) => plus(times(sum, root), each), [0, 0]);
      return { value: plus(centre, polar(radius ** branches, angle * branches)), eigenvalue };
    }),
  );
}

// Browsers allow only a few 3D scenes, so one pair of them moves from panel to panel.
function drawSheets(panel) {
  const data = panel.querySelector("script");
  sheets.hidden = !data;
  if (!data) return;
  data.after(sheets);
  const series = JSON.parse(data.textContent), grid = surface(series);
  const [parameter, eigenvalue] = series.labels.map(literal);
  const take = (key, part) => grid.map((ring) => ring.map((node) => node[key][part]));
  const axis = (text) => ({ title: { text, font: { size: 12 } }, nticks: 4, tickfont: { size: 10 } });
  sheets.querySelectorAll(".scene").forEach((frame, part) => {
    const trace = { x: take("value", 0), y: take("value", 1), z: take("eigenvalue", part) };
    const away = frame.clientWidth < NARROW ? 1.95 : 1.6;
    const scene = {
      xaxis: axis(`Re ${parameter}`), yaxis: axis(`Im ${parameter}`), zaxis: axis(`${part ? "Im" : "Re"} ${eigenvalue}`),
      aspectmode: "cube", camera: { eye: { x: away, y: away, z: 0.8 }, center: { x: 0, y: 0, z: -0.15 } },
    };
    Plotly.react(
      frame,
      [{ ...trace, type: "surface", colorscale: "Viridis", showscale: false }],
      { scene, margin: { l: 0, r: 0, t: 0, b: 0 } },
      { displayModeBar: false, scrollZoom: false, responsive: true },
    );
  });
}

// A table that is too wide for its frame is shown row by row.
function fitTables() {
  for (const table of document.querySelectorAll("table.cards")) {
    table.classList.remove("as-cards");
    table.classList.toggle("as-cards", table.parentElement.scrollWidth > table.parentElement.clientWidth);
  }
}

function showChosen() {
  const named = panels.find((panel) => `#${panel.id}` === location.hash), chosen = named ?? panels[0];
  for (const panel of panels) panel.hidden = panel !== chosen;
  for (const row of document.querySelectorAll("[data-panel]")) {
    row.ariaCurrent = row.dataset.panel === chosen.id ? "true" : null;
  }
  if (sheets) drawSheets(chosen);
  fitTables();
  named?.scrollIntoView();
}

fitTables();
addEventListener("resize", fitTables);
addEventListener("toggle", fitTables, true);
if (panels.length) {
  for (const row of document.querySelectorAll("[data-panel]")) {
    row.addEventListener("click", () => (location.hash = row.dataset.panel));
  }
  addEventListener("hashchange", showChosen);
  showChosen();
}
