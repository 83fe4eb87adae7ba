// Keeps a dashboard current, and reads a chart's values out under the pointer.
"use strict";

const REFRESH_MS = 2000;
const readout = Object.assign(document.createElement("div"), { id: "readout", hidden: true });
document.body.append(readout);

async function refresh() {
  if (!document.hidden && getSelection().isCollapsed) {
    try {
      const answer = await fetch(location.origin + location.pathname, { signal: AbortSignal.timeout(10000) });
      const page = new DOMParser().parseFromString(await answer.text(), "text/html");
      const live = page.getElementById("live");
      if (!live) throw new Error(answer.statusText);
      document.getElementById("live").replaceWith(live);
      document.getElementById("settings").textContent = page.getElementById("settings").textContent;
      document.title = page.title;
      document.body.classList.remove("cut-off");
    } catch {
      document.body.classList.add("cut-off");
    }
  }
  setTimeout(refresh, REFRESH_MS);
}

function row(text, colour) {
  const line = document.createElement("div");
  if (colour) {
    line.append(Object.assign(document.createElement("span"), { className: "dot" }));
    line.firstChild.style.background = colour;
  }
  line.append(text);
  return line;
}

function readOut(event) {
  document.querySelectorAll(".marker").forEach((marker) => marker.remove());
  const chart = event.target.closest?.("svg[data-readings]");
  readout.hidden = !chart;
  if (!chart) return;

  const x = new DOMPoint(event.clientX, event.clientY).matrixTransform(chart.getScreenCTM().inverse()).x;
  const nearer = (one, other) => (Math.abs(one[0] - x) <= Math.abs(other[0] - x) ? one : other);
  const lines = JSON.parse(chart.dataset.readings).filter((line) => line.points.length);
  readout.replaceChildren();
  for (const { name, colour, points } of lines) {
    const [cx, cy, along, value] = points.reduce(nearer);
    const marker = document.createElementNS(chart.namespaceURI, "circle");
    for (const pair of Object.entries({ cx, cy, r: 4, fill: colour, class: "marker" })) marker.setAttribute(...pair);
    chart.append(marker);
    readout.append(row(`${name} ${value} at ${along}`, colour));
  }
  const left = Math.min(event.clientX + 14, innerWidth - readout.offsetWidth - 20);
  Object.assign(readout.style, { left: `${left}px`, top: `${event.clientY + 16}px` });
}

document.addEventListener("pointermove", readOut);
if (document.getElementById("live")) setTimeout(refresh, REFRESH_MS);
