const mostZoom = 40;
const viewer = document.getElementById("viewer");
const ground = document.getElementById("ground");
// The corner of what is shown, in shares of the whole.
let left = 0;
let upper = 0;
let zoom = 1;

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function draw() {
  left = clamp(left, 0, 1 - 1 / zoom);
  upper = clamp(upper, 0, 1 - 1 / zoom);
  ground.style.width = ground.style.height = `${100 * zoom}%`;
  ground.style.left = `${-100 * zoom * left}%`;
  ground.style.top = `${-100 * zoom * upper}%`;
  viewer.style.touchAction = zoom > 1 ? "none" : "auto";
  drawScale();
  drawTicks("xs", "left", left, viewer.clientWidth, ["W", "E"]);
  drawTicks("ys", "top", upper, viewer.clientHeight, ["S", "N"]);
}

// The largest of 1, 2, 5, 10, 20 and so on that fits into a length.
function roundLength(most) {
  const power = 10 ** Math.floor(Math.log10(most));
  return [5, 2].map((step) => step * power).find((length) => length <= most) ?? power;
}

// Sizes and positions are shares of the map's, so that they stay true when it is printed at another size.
function drawScale() {
  const shown = (extent.metres ?? extent.xs[1] - extent.xs[0]) / zoom;
  const length = roundLength(shown / 3);
  const inMetres = length >= 1000 ? `${length / 1000} km` : `${+length.toPrecision(1)} m`;
  document.querySelector("#scale span").textContent = extent.metres ? inMetres : `${+length.toPrecision(1)} map units`;
  document.querySelector(".scale-bar").style.width = `${100 * length / shown}%`;
}

function drawTicks(axis, side, offset, pixels, hemispheres) {
  const [first, last] = extent[axis];
  const start = first + offset * (last - first);
  const span = (last - first) / zoom;
  const step = roundLength(Math.abs(span) * Math.min(260 / pixels, 1));
  const ticks = [];
  for (let count = Math.ceil(Math.min(start, start + span) / step); count * step <= Math.max(start, start + span); count++) {
    const value = +(count * step).toPrecision(12);
    const tick = document.createElement("span");
    tick.textContent = extent.inDegrees ? `${Math.abs(value)}° ${hemispheres[Number(value >= 0)]}` : value;
    tick.style[side] = `${100 * (value - start) / span}%`;
    if (Math.abs((value - start) / span - 0.5) < 0.46) ticks.push(tick);
  }
  document.getElementById(axis).replaceChildren(...ticks);
}

function zoomBy(factor, x = 0.5, y = 0.5) {
  const next = clamp(zoom * factor, 1, mostZoom);
  left += x / zoom - x / next;
  upper += y / zoom - y / next;
  zoom = next;
  draw();
}

function zoomAt(event, factor) {
  const box = viewer.getBoundingClientRect();
  zoomBy(factor, (event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height);
}

function moveBy(x, y) {
  left += x / zoom;
  upper += y / zoom;
  draw();
}

document.getElementById("zoom-in").onclick = () => zoomBy(2);
document.getElementById("zoom-out").onclick = () => zoomBy(0.5);
document.getElementById("zoom-all").onclick = () => zoomBy(0);
document.getElementById("fade")?.addEventListener("input", (event) => {
  document.getElementById("map").style.opacity = event.target.value;
});
viewer.ondblclick = (event) => zoomAt(event, 2);
viewer.onwheel = (event) => {
  if (!event.ctrlKey && !event.metaKey) return; // The page scrolls. A pinch counts as Ctrl.
  event.preventDefault();
  zoomAt(event, 2 ** (-event.deltaY / 300));
};
let pointer;
viewer.onpointerdown = (event) => {
  viewer.setPointerCapture(event.pointerId);
  pointer = event;
};
viewer.onpointermove = (event) => {
  if (!viewer.hasPointerCapture(event.pointerId)) return;
  moveBy((pointer.clientX - event.clientX) / viewer.clientWidth, (pointer.clientY - event.clientY) / viewer.clientHeight);
  pointer = event;
};
viewer.onkeydown = (event) => {
  const step = { ArrowLeft: [-0.2, 0], ArrowRight: [0.2, 0], ArrowUp: [0, -0.2], ArrowDown: [0, 0.2] }[event.key];
  if (!step || zoom === 1) return;
  event.preventDefault();
  moveBy(...step);
};
new ResizeObserver(draw).observe(viewer);
draw();
// The report shows the imagery a second time, and the file holds it once.
addEventListener("DOMContentLoaded", () => document.getElementById("imagery")?.setAttribute("src", document.getElementById("image").src));
