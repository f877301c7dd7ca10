// The report's interactive part. It runs once Plotly, flight.js and `data` are there.
"use strict";

const BLUE = "#1f6fb2", ORANGE = "#d9541e", GREY = "#8a8f98", GREEN = "#2e8b57";
const FAMILY_COLOURS = {{ family_colours | tojson }};
const MOST_IN_GALLERY = 60, NEAR_PRIMARY = 0.7;
const CONFIG = { responsive: true, displaylogo: false, modeBarButtonsToRemove: ["select2d", "lasso2d", "sendChartToCloud"] };
const FONT = { family: "system-ui, sans-serif", size: 13 };

const byId = (id) => document.getElementById(id);
const colourOf = (family) => family ? FAMILY_COLOURS[(family - 1) % FAMILY_COLOURS.length] : ORANGE;
const nameOf = (family) => family ? `family ${family}` : "not traced";
const axis = (text, more) => ({ title: { text }, zeroline: false, automargin: true, ...more });

function caption(stage, row, separator) {
  const of = (name) => stage.figures[name][row], kg = (1 - of("final_mass")) * stage.mass_kg;
  return [`Transfer ${of("transfer")}, ${nameOf(of("family"))}`, `${of("flight_days").toFixed(3)} days`,
          `${of("delta_v_m_s").toFixed(2)} m/s`, `${kg.toPrecision(5)} kg of fuel`, `${of("switches")} switches`].join(separator);
}

function rowsByFamily(stage) {
  const groups = new Map();
  stage.figures.family.forEach((family, row) => groups.has(family) ? groups.get(family).push(row) : groups.set(family, [row]));
  return groups;
}

// With one flight time for all, the families stand side by side instead.
function abscissa(stage) {
  const days = stage.figures.flight_days, isExact = days.length > 0 && days[0] === days[days.length - 1];
  return isExact ? { values: stage.figures.family, axis: axis(`family, at ${days[0].toPrecision(5)} days`, { dtick: 1 }), size: 13 }
                 : { values: days, axis: axis("flight time (days)"), size: 5 };
}

function familyTraces(stage, name) {
  const { values, size } = abscissa(stage);
  return [...rowsByFamily(stage)].map(([family, rows]) => {
    const parted = rows.flatMap((row, i) => i && row > rows[i - 1] + 1 ? [null, row] : [row]);  // no line across another family
    const of = (value) => parted.map((row) => row === null ? null : value(row));
    return { x: of((row) => values[row]), y: of((row) => stage.figures[name][row]), customdata: parted,
             text: of((row) => caption(stage, row, "<br>")), hoverinfo: "text", name: nameOf(family),
             mode: family ? "lines+markers" : "markers", marker: { color: colourOf(family), size }, line: { width: 1.5 } };
  });
}

function lines(parts, name, color, isSpatial, more) {
  const points = parts.flatMap((part) => [...part, [null, null, null]]), of = (i) => points.map((point) => point[i]);
  return { type: isSpatial ? "scatter3d" : "scatter", x: of(0), y: of(1), ...(isSpatial && { z: of(2) }), name, hoverinfo: "skip",
           mode: parts.length === 1 && parts[0].length === 1 ? "markers" : "lines", marker: { color, size: 4 },
           line: { color, width: isSpatial ? 4 : 1.3, ...more } };
}

function pathTraces(stage, legs, isSpatial) {
  const thin = { width: isSpatial ? 2 : 0.8 }, where = (on) => legs.filter((leg) => leg.on === on).map((leg) => leg.points);
  stage.drawnOrbits ||= stage.orbits.map((orbit) => flyOrbit(stage, orbit));
  return [lines([stage.drawnOrbits[0]], "departure", "black", isSpatial, thin), lines([stage.drawnOrbits[1]], "target", GREEN, isSpatial, thin),
          lines(where(false), "coast", BLUE, isSpatial), lines(where(true), "thrust", ORANGE, isSpatial)];
}

// A sphere to scale, and a dot that still shows where that is too small to see or the radius is unknown.
function bodyTraces(name, x, radius) {
  const turns = Array.from({ length: 25 }, (_, i) => i * Math.PI / 12), grid = (f) => turns.slice(0, 13).map((a) => turns.map((b) => f(a, b)));
  return [{ type: "surface", x: grid((a, b) => x + radius * Math.sin(a) * Math.cos(b)), y: grid((a, b) => radius * Math.sin(a) * Math.sin(b)),
            z: grid((a) => radius * Math.cos(a)), colorscale: [[0, GREY], [1, GREY]], showscale: false, hoverinfo: "skip", visible: radius > 0 },
          { type: "scatter3d", x: [x], y: [0], z: [0], mode: "markers", marker: { color: GREY, size: 2 }, name, hoverinfo: "name" }];
}

// Equal scales on all three axes, with some height even for a planar transfer.
function scene(traces) {
  const extents = ["x", "y", "z"].map((key) => {
    const values = traces.flatMap((trace) => trace[key].flat()).filter((value) => value !== null);
    return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  });
  const longest = Math.max(...extents.map(([low, high]) => high - low)), result = { aspectmode: "manual", aspectratio: {} };
  extents.forEach(([low, high], i) => {
    const half = 0.53 * Math.max(high - low, 0.25 * longest), key = "xyz"[i];
    result[`${key}axis`] = { title: { text: `${key} (1000 km)` }, range: [(low + high) / 2 - half, (low + high) / 2 + half], showspikes: false };
    result.aspectratio[key] = 2.6 * half / longest;
  });
  return { ...result, camera: { eye: { x: 1.05, y: -2.0, z: 1.15 } } };
}

function showTransfer(stage, row) {
  const legs = flyTransfer(stage, row), unit = stage.distance_km / 1000, traces = pathTraces(stage, legs, true);
  traces.push(...bodyTraces("secondary", 0, stage.secondary_radius * unit));
  if (traces.slice(0, 4).some((trace) => trace.x.some((x) => x < -NEAR_PRIMARY * unit))) traces.push(...bodyTraces("primary", -unit, stage.primary_radius * unit));
  Plotly.react("path", traces, { scene: scene(traces), uirevision: stage.alpha + 1, font: FONT, margin: { l: 0, r: 0, t: 0, b: 0 }, legend: { x: 0, y: 1 } }, CONFIG);
  Plotly.react("throttle", [{ x: legs.flatMap((leg) => leg.days), y: legs.flatMap((leg) => [+leg.on, +leg.on]), mode: "lines", fill: "tozeroy",
                              fillcolor: ORANGE, line: { color: ORANGE, width: 0.5 }, hoverinfo: "x" }],
               { xaxis: axis("days"), yaxis: axis("throttle", { range: [0, 1], tickvals: [0, 1], fixedrange: true }), font: FONT, margin: { r: 10, t: 8, b: 40 } }, { ...CONFIG, displayModeBar: false });
  Plotly.restyle("front", { x: [[abscissa(stage).values[row]]], y: [[stage.figures.delta_v_m_s[row]]] }, byId("front").data.length - 1);
  byId("caption").textContent = caption(stage, row, " · ");
  byId("command").textContent = `gpu-traj export ${data.folder} --transfer ${stage.figures.transfer[row]} --out transfer.csv`;
}

function showGallery(stage) {
  const groups = [...rowsByFamily(stage)], gallery = byId("gallery");
  gallery.querySelectorAll(".small").forEach((plot) => Plotly.purge(plot));
  gallery.replaceChildren();
  byId("left-out").textContent = groups.length > MOST_IN_GALLERY ? `These are the first ${MOST_IN_GALLERY} of ${groups.length} families.` : "";
  for (const [family, rows] of groups.slice(0, MOST_IN_GALLERY)) {
    const row = rows[rows.length - 1], card = gallery.appendChild(document.createElement("button"));
    const plot = card.appendChild(document.createElement("div")), hidden = { visible: false };
    plot.className = "small";
    card.append(`${nameOf(family)}: ${stage.figures.flight_days[row].toFixed(1)} days, ${stage.figures.delta_v_m_s[row].toFixed(1)} m/s`);
    card.style.borderTopColor = colourOf(family);
    card.onclick = () => { showTransfer(stage, row); byId("explorer").scrollIntoView({ behavior: "smooth" }); };
    Plotly.newPlot(plot, [...pathTraces(stage, flyTransfer(stage, row), false), lines([[[0, 0, 0]]], "secondary", GREY, false)],
                   { showlegend: false, xaxis: hidden, yaxis: { ...hidden, scaleanchor: "x" }, margin: { l: 4, r: 4, t: 4, b: 4 } }, { staticPlot: true, responsive: true });
  }
}

function showStage(stage) {
  const layout = (y) => ({ xaxis: abscissa(stage).axis, yaxis: y, font: FONT, hovermode: "closest", margin: { r: 10, t: 25, b: 40 } });
  const ring = { x: [], y: [], mode: "markers", marker: { symbol: "circle-open", size: 20, color: "black" }, hoverinfo: "skip", showlegend: false };
  Plotly.newPlot("front", [...familyTraces(stage, "delta_v_m_s"), ring], { ...layout(axis("delta-v (m/s)")), showlegend: abscissa(stage).values !== stage.figures.family && rowsByFamily(stage).size <= 12, legend: { x: 1, xanchor: "right" } }, CONFIG);
  byId("front").on("plotly_click", (event) => showTransfer(stage, event.points[0].customdata));
  Plotly.newPlot("hamiltonian", familyTraces(stage, "hamiltonian"), { ...layout(axis("H")), showlegend: false }, CONFIG);
  const costs = stage.figures.delta_v_m_s;
  byId("chosen").hidden = !costs.length;
  if (costs.length) showTransfer(stage, costs.indexOf(Math.min(...costs)));
  else byId("caption").textContent = "There is no transfer here.";
  showGallery(stage);
}

data.stages.forEach((stage, index) => byId("stage").add(new Option(stage.label, index)));
byId("stage").parentElement.hidden = data.stages.length < 2;
byId("stage").value = data.stages.findIndex((stage) => stage.alpha === {{ last_alpha | tojson }});
byId("stage").onchange = (event) => showStage(data.stages[event.target.value]);
showStage(data.stages[byId("stage").value]);
