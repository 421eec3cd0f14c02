"use strict";
const panels = [...document.querySelectorAll(".panel")];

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
  if (document.getElementById("sheets")) showSheets(chosen);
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
