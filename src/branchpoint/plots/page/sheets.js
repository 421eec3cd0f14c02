"use strict";
// Draws a point's Riemann sheets on a canvas: a parallel projection, painted from back to front.
const RINGS = 16, RAYS = 48;
// In radians: the first view, the step of a key, and that of a pixel.
const HOME = { azimuth: 0.6, elevation: 0.35 }, KEY_STEP = 0.15, PIXEL_STEP = 0.01;
const TURNS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
// From the lowest value to the highest: dark blue, teal and yellow, which also differ in lightness.
const SHADES = [[60, 30, 110], [35, 145, 140], [245, 225, 50]];
const sheets = document.getElementById("sheets"), scenes = [...sheets.querySelectorAll(".scene")];
const times = ([a, b], [c, d]) => [a * c - b * d, a * d + b * c];
const plus = ([a, b], [c, d]) => [a + c, b + d];
const polar = (radius, angle) => [radius * Math.cos(angle), radius * Math.sin(angle)];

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

function shade(share) {
  const place = Math.min(Math.max(2 * share, 0), 1.999), [low, high] = SHADES.slice(Math.floor(place));
  return `rgb(${low.map((each, index) => each + (place % 1) * (high[index] - each))})`;
}

// With enough digits to tell the two ends of an axis apart.
function tick(value, [low, high]) {
  const digits = 2 + Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low));
  return `${Number(value.toPrecision(Math.min(Math.max(Math.ceil(digits) || 3, 3), 15)))}`.replace("-", "−");
}

function paint(scene) {
  const { nodes, labels, view } = scene, width = scene.clientWidth, height = scene.clientHeight;
  scene.width = width * devicePixelRatio;
  scene.height = height * devicePixelRatio;
  const pen = scene.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const ranges = [0, 1, 2].map((axis) => {
    const values = nodes.flat().map((node) => node[axis]);
    return [Math.min(...values), Math.max(...values)];
  });
  const inCube = (node) => node.map((each, axis) => {
    const [low, high] = ranges[axis];
    return high > low ? (2 * (each - low)) / (high - low) - 1 : 0;
  });
  const unit = Math.min(width / 4.3, height / 3.9), [cosine, sine] = polar(1, view.elevation);
  const seen = ([x, y, z]) => {
    const [across, away] = times([x, y], polar(1, view.azimuth));
    return [0.54 * width + unit * across, 0.45 * height - unit * (z * cosine + away * sine), away * cosine - z * sine];
  };
  const outline = (corners) => {
    pen.beginPath();
    for (const corner of corners) pen.lineTo(...seen(corner).slice(0, 2));
    pen.closePath();
  };

  const floor = [[-1, -1, -1], [1, -1, -1], [1, 1, -1], [-1, 1, -1]];
  const least = (part) => floor.reduce((best, each) => (seen(each)[part] < seen(best)[part] ? each : best));
  const [nearest, leftmost] = [least(2), least(0)];
  pen.strokeStyle = "#999";
  outline(floor);
  pen.stroke();
  outline([leftmost, leftmost.with(2, 1)]);
  pen.stroke();

  const cube = nodes.map((ring) => ring.map(inCube));
  const faces = cube.slice(1).flatMap((outer, ring) =>
    outer.slice(1).map((_, ray) => [cube[ring][ray], cube[ring][ray + 1], outer[ray + 1], outer[ray]]),
  );
  const mean = (face, take) => face.reduce((sum, each) => sum + take(each), 0) / face.length;
  const byDepth = faces.map((face) => [mean(face, (each) => seen(each)[2]), face]).sort(([a], [b]) => b - a);
  pen.strokeStyle = "#ffffff55";
  pen.lineWidth = 0.5;
  for (const [, face] of byDepth) {
    outline(face);
    pen.fillStyle = shade((mean(face, (each) => each[2]) + 1) / 2);
    pen.fill();
    pen.stroke();
  }
  pen.beginPath();
  pen.arc(...seen(cube[0][0]).slice(0, 2), 5, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: "#d55e00", strokeStyle: "white", lineWidth: 1.5 });
  pen.fill();
  pen.stroke();

  Object.assign(pen, { fillStyle: "#1a1a1a", font: "12px system-ui, sans-serif", textAlign: "center" });
  [nearest, nearest, leftmost].forEach((corner, axis) => {
    const [start, end] = [-1, 1].map((each) => seen(corner.with(axis, each)));
    const slope = Math.atan2(end[1] - start[1], end[0] - start[0]), isTurned = axis < 2 && end[0] < start[0];
    const length = Math.hypot(end[0] - start[0], end[1] - start[1]), side = axis < 2 ? 1 : -1;
    pen.save();
    pen.translate((start[0] + end[0]) / 2, (start[1] + end[1]) / 2);
    pen.rotate(slope + (isTurned ? Math.PI : 0));
    pen.fillText(labels[axis], 0, 4 + 26 * side);
    ranges[axis].forEach((value, isHigh) => {
      const isRight = Boolean(isHigh) !== isTurned;
      pen.textAlign = isRight ? "right" : "left";
      pen.fillText(tick(value, ranges[axis]), (isRight ? 0.47 : -0.47) * length, 4 + 10 * side);
    });
    pen.restore();
  });
}

function turn(scene, across, down) {
  const { azimuth, elevation } = scene.view;
  scene.view = { azimuth: azimuth + across, elevation: Math.min(Math.max(elevation + down, 0), 1.3) };
  paint(scene);
}

function turnBack(scene) {
  scene.view = HOME;
  paint(scene);
}

// One pair of scenes moves from panel to panel.
function showSheets(panel) {
  const data = panel.querySelector("script");
  sheets.hidden = !data;
  if (!data) return;
  data.after(sheets);
  const series = JSON.parse(data.textContent), grid = surface(series), [parameter, eigenvalue] = series.labels;
  scenes.forEach((scene, part) => {
    scene.nodes = grid.map((ring) => ring.map((node) => [...node.value, node.eigenvalue[part]]));
    scene.labels = [`Re ${parameter}`, `Im ${parameter}`, `${part ? "Im" : "Re"} ${eigenvalue}`];
    turnBack(scene);
  });
}

for (const scene of scenes) {
  scene.addEventListener("pointerdown", (event) => scene.setPointerCapture(event.pointerId));
  scene.addEventListener("pointermove", (event) => {
    if (scene.hasPointerCapture(event.pointerId)) turn(scene, PIXEL_STEP * event.movementX, PIXEL_STEP * event.movementY);
  });
  scene.addEventListener("keydown", (event) => {
    if (event.key === "Home") turnBack(scene);
    else if (event.key in TURNS) turn(scene, ...TURNS[event.key].map((each) => KEY_STEP * each));
    else return;
    event.preventDefault();
  });
}
sheets.querySelector("button").addEventListener("click", () => scenes.forEach(turnBack));
addEventListener("resize", () => sheets.hidden || scenes.forEach(paint));
