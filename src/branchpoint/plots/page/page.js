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
  const chosen = panels.find((panel) => `#${panel.id}` === location.hash) ?? panels[0];
  for (const panel of panels) panel.hidden = panel !== chosen;
  for (const row of document.querySelectorAll("[data-panel]")) {
    row.ariaCurrent = row.dataset.panel === chosen.id ? "true" : null;
  }
  if (document.getElementById("sheets")) showSheets(chosen);
  fitTables();
  return chosen;
}

// Setting the hash itself would scroll the page, and drop the focus.
function choose(name) {
  history.replaceState(null, "", `#${name}`);
  return showChosen();
}

function enableRow(row) {
  row.addEventListener("click", (event) => {
    event.preventDefault();
    if (event.target.closest("a")) {
      const panel = choose(row.dataset.panel);
      panel.scrollIntoView();
      panel.querySelector("h2").focus();
    } else if (getSelection().isCollapsed) {
      choose(row.dataset.panel);
    }
  });
}

function enableStep(link) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    const panel = choose(link.hash.slice(1));
    (panel.querySelector(`a[rel=${link.rel}]`) ?? panel.querySelector("a[rel]")).focus({ preventScroll: true });
  });
}

// Numbers sort by their real parts. Text follows them, and empty cells come last either way.
function compareCells(first, second, sign) {
  const [a, b] = [first, second].map((text) => parseFloat(text.replace("−", "-")));
  if (!first || !second) return !first - !second;
  if (isNaN(a) !== isNaN(b)) return isNaN(a) - isNaN(b);
  return sign * (isNaN(a) ? first.localeCompare(second, "en", { numeric: true }) : a - b);
}

function enableSorting(form) {
  const body = form.nextElementSibling.querySelector("tbody"), rows = [...body.rows];
  form.addEventListener("change", () => {
    const column = form.querySelector("select").selectedIndex, sign = form.querySelector("input").checked ? -1 : 1;
    const text = (row) => row.cells[column].textContent.trim();
    body.append(...[...rows].sort((first, second) => compareCells(text(first), text(second), sign)));
  });
}

fitTables();
addEventListener("resize", fitTables);
addEventListener("toggle", fitTables, true);
document.querySelectorAll(".sorting").forEach(enableSorting);
if (panels.length) {
  document.querySelectorAll("[data-panel]").forEach(enableRow);
  document.querySelectorAll(".panel a[rel]").forEach(enableStep);
  addEventListener("hashchange", () => showChosen().scrollIntoView());
  const chosen = showChosen();
  if (location.hash === `#${chosen.id}`) chosen.scrollIntoView();
}
