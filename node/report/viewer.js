"use strict";
const $ = id => document.getElementById(id);
const content = JSON.parse($("content").textContent);
const SIDE_PX = 520, FRAME_MS = 100;
let series, at, picked = null, timer = null;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function load(entry) {
  if (!entry.levels) {
    const text = atob(entry.data), bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    entry.levels = new Uint16Array(await new Response(stream).arrayBuffer());
    entry.numbers = new Map(entry.places.map((place, number) => [String(place), number]));
    entry.steps = Object.fromEntries(entry.axes.map((axis, column) =>
      [axis, [...new Set(entry.places.map(place => place[column]))].sort((a, b) => a - b)]));
    if (entry.shape[0] > 1) entry.steps.z = [...Array(entry.shape[0]).keys()];
  }
  return entry;
}

// Where the plane at these slider positions starts, or undefined if the series has no such image.
function locate(entry, position) {
  const number = entry.numbers.get(String(entry.axes.map(axis => entry.steps[axis][position[axis]])));
  const [depth, height, width] = entry.shape;
  if (number !== undefined) return {number, start: (number * (entry.colour ? 3 : 1) * depth + (position.z || 0)) * height * width};
}

const valueOf = (entry, level) => entry.low + entry.step * level;
const brief = value => String(Number(value.toPrecision(4)));

async function choose(number) {
  const entry = await load(content.series[number]), axes = Object.keys(entry.steps), [depth, height, width] = entry.shape;
  if (!series || String(series.shape) !== String(entry.shape)) picked = height * width === 1 ? [0, 0] : null;
  series = entry;
  at = Object.fromEntries(axes.map(axis => [axis, axis === "z" ? depth >> 1 : series.start || 0]));
  $("sliders").replaceChildren();
  $("along").replaceChildren(...axes.map(axis => new Option(`along ${axis}`, axis)));
  $("along").value = axes.find(axis => ["repetition", "phase"].includes(axis)) || axes[0];
  $("along").hidden = $("play").hidden = !axes.length;
  for (const axis of axes) {
    const label = add($("sliders"), "label", {textContent: axis});
    const slider = add(label, "input", {id: `axis-${axis}`, type: "range", max: series.steps[axis].length - 1});
    slider.oninput = () => { at[axis] = Number(slider.value); draw(); };
    add(label, "output");
  }
  $("black").value = 0;
  $("white").value = series.colour ? 65535 : (series.white - series.low) / series.step;
  Object.assign($("image"), {width, height});
  $("image").style.width = `${SIDE_PX * Math.min(series.aspect, 1)}px`;
  $("image").style.height = `${SIDE_PX / Math.max(series.aspect, 1)}px`;
  await draw();
}

async function draw() {
  const [depth, height, width] = series.shape, context = $("image").getContext("2d"), here = locate(series, at);
  const picture = context.createImageData(width, height), black = Number($("black").value);
  const gain = 255 / Math.max($("white").value - black, 1), channel = series.colour ? depth * height * width : 0;
  for (let pixel = 0; here && pixel < width * height; pixel++) {
    for (let part = 0; part < 3; part++) picture.data[4 * pixel + part] = (series.levels[here.start + part * channel + pixel] - black) * gain;
    picture.data[4 * pixel + 3] = 255;
  }
  if (picked) picture.data.set([255, 60, 60, 255], 4 * (picked[1] * width + picked[0]));
  context.putImageData(picture, 0, 0);
  for (const axis in at) {
    $(`axis-${axis}`).value = at[axis];
    $(`axis-${axis}`).nextSibling.value = series.steps[axis][at[axis]];
  }
  for (const id of ["black", "white"]) $(id).nextSibling.value = brief(valueOf(series, $(id).value));
  const value = here && picked && brief(valueOf(series, series.levels[here.start + picked[1] * width + picked[0]]));
  const about = picked ? `x ${picked[0]}, y ${picked[1]}: ${value}` : "Click a pixel for its curve or spectrum. Scroll to step.";
  $("status").textContent = here ? [series.labels[here.number], about].filter(Boolean).join(" · ") : "There is no such image.";
  await drawCurve();
}

async function drawCurve() {
  const spectra = content.series.find(entry => entry.ppm && String(entry.shape) === String(series.shape));
  const entry = spectra && picked ? await load(spectra) : series, axis = entry.ppm ? "point" : $("along").value;
  const canvas = $("curve"), context = canvas.getContext("2d");
  context.clearRect(0, 0, canvas.width, canvas.height);
  if (!picked || !axis) return;
  const found = entry.steps[axis].map((step, index) => ({step, index, ...locate(entry, {...at, [axis]: index})})).filter(each => "start" in each);
  const timed = axis === "repetition" && found.every((each, i) => !i || entry.times[each.number] > entry.times[found[i - 1].number]);
  const xs = found.map(each => entry.ppm ? entry.ppm[each.index] : timed ? entry.times[each.number] : each.step);
  const ys = found.map(each => valueOf(entry, entry.levels[each.start + picked[1] * entry.shape[2] + picked[0]]));
  const [left, right] = entry.ppm ? [xs.at(-1), xs[0]] : [xs[0], xs.at(-1)], low = Math.min(0, ...ys), high = Math.max(...ys);
  const across = x => 70 + (x - left) / (right - left || 1) * (canvas.width - 90);
  const down = y => canvas.height - 40 - (y - low) / (high - low || 1) * (canvas.height - 55);
  Object.assign(context, {font: "13px sans-serif", fillStyle: "#555", strokeStyle: "#0969da", lineWidth: 1.5, textAlign: "center"});
  for (let tick = 0; tick <= 4; tick++) {
    const x = left + (right - left) * tick / 4;
    context.fillText(Number(x.toPrecision(3)), across(x), canvas.height - 22);
  }
  context.fillText(entry.ppm ? "ppm" : timed ? "s" : axis, across((left + right) / 2), canvas.height - 4);
  for (const y of [low, high]) context.fillText(brief(y), 32, down(y) + 4);
  context.beginPath();
  xs.forEach((x, i) => context.lineTo(across(x), down(ys[i])));
  context.stroke();
  const now = entry === series ? found.findIndex(each => each.index === at[axis]) : -1;
  if (now >= 0) context.fillRect(across(xs[now]) - 3, down(ys[now]) - 3, 6, 6);
  canvas.points = xs.map((x, i) => [x, ys[i]]);
}

function step(by) {
  const axis = $("along").value, count = axis && series.steps[axis].length;
  if (count) { at[axis] = (at[axis] + by + count) % count; draw(); }
}

document.title = $("title").textContent = content.title;
$("xml").textContent = content.xml;
for (const cells of content.rows) {
  const row = add($("rows"), "tr");
  for (const textContent of cells) add(row, "td", {textContent});
}
for (const [textContent, png] of content.plots) {
  add($("plots"), "h2", {textContent});
  add($("plots"), "img", {src: `data:image/png;base64,${png}`, alt: textContent});
}
$("series").append(...content.series.map((entry, number) => new Option(entry.name, number)));
$("series").onchange = () => choose($("series").value);
$("black").oninput = $("white").oninput = $("along").onchange = draw;
$("play").onclick = () => {
  timer = timer ? clearInterval(timer) : setInterval(step, FRAME_MS, 1);
  $("play").textContent = timer ? "Pause" : "Play";
};
$("image").onwheel = event => { event.preventDefault(); step(Math.sign(event.deltaY)); };
$("image").onclick = event => {
  const box = $("image").getBoundingClientRect(), pixel = (share, size) => Math.min(Math.max(Math.floor(share * size), 0), size - 1);
  picked = [pixel((event.clientX - box.left) / box.width, series.shape[2]), pixel((event.clientY - box.top) / box.height, series.shape[1])];
  return draw();
};
$("viewer").hidden = !content.series.length;
const ready = content.series.length ? choose(0) : Promise.resolve();
