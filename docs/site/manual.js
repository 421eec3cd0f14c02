"use strict";
// On a narrow screen the theme opens its menu by a label, which the keyboard cannot reach.
addEventListener("DOMContentLoaded", () => {
  const opener = document.querySelector("label.nav-overlay-icon");
  const toggle = document.getElementById("__navigation");
  opener.tabIndex = 0;
  opener.role = "button";
  opener.ariaLabel = "Open the menu";
  opener.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    toggle.checked = true;
    document.querySelector(".sidebar-tree a").focus({ preventScroll: true });
  });
  addEventListener("keydown", (event) => {
    if (event.key !== "Escape" || !toggle.checked) return;
    toggle.checked = false;
    opener.focus();
  });
});
