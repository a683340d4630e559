// Saves the table and the curves as CSV, and the picture as PNG.
import { $, withUnit } from "./dom.js";
import { figure } from "./numbers.js";

function download(name, blob) {
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function saveCsv(name, rows) {
  const cell = (own) => (/[",\n]/.test(own) ? `"${own.replaceAll('"', '""')}"` : (own ?? ""));
  download(`${name}.csv`, new Blob(["\ufeff", ...rows.map((row) => `${row.map(cell).join(",")}\n`)], { type: "text/csv" }));
}

function designRows(model, label, design) {
  const inputs = [...model.inputs.map(({ name }, i) => [name, design.input[i]]), ...Object.entries(model.held)];
  const rows = inputs.map(([name, value]) => [label, name, "", design.history?.[name] ? "follows a history" : value, model.units[name]]);
  for (const { name, tiles } of model.power_maps) {
    const [watts, later] = design.powers[name].watts;
    tiles.forEach((tile, i) => rows.push([label, `${name}.${tile}`, "", later ? "follows a history" : watts[i], "W"]));
  }
  return rows;
}

export function saveTable(model, request, reply) {
  const rows = [["design", "name", "time", "value", "unit", "total error", "remark"]];
  for (const [label, design, words] of [["shown", request, reply.standing.words], ["kept", request.kept, reply.kept]]) {
    if (!design) continue;
    for (const row of reply.rows) {
      const own = label === "kept" ? row.kept : row;
      if (own) rows.push([label, row.name, own.time, own.value, row.unit, own.error.replace("± ", ""), own.parts]);
    }
    rows.push(...designRows(model, label, design));
    for (const text of [words, ...(label === "kept" ? [] : reply.notices)]) rows.push([label, "note", "", "", "", "", text]);
  }
  saveCsv(model.name, rows.map((row) => rows[0].map((_, i) => row[i])));
}

export function saveCurves(model, { times, curves }, reply) {
  const kind = (reply.standing.key === "certified" ? "total error" : "estimated error") + (reply.mesh_errors || !model.mesh ? "" : " without the mesh's");
  const columns = [["time", times], ...curves.flatMap(({ name, unit, values, errors }) => [
    [withUnit(name, unit), values], ...(errors ? [[withUnit(`${kind} of ${name}`, unit), errors]] : []),
  ])];
  const rows = Array.from(times, (_, row) => columns.map(([, own]) => (Number.isFinite(own[row]) ? own[row] : "")));
  saveCsv(`${model.name}-curves`, [columns.map(([name]) => name), ...rows]);
}

function wrapped(context, text, width) {
  const lines = [""];
  for (const word of text.split(" ")) {
    if (context.measureText(lines.at(-1) + word).width > width) lines.push("");
    lines[lines.length - 1] += `${word} `;
  }
  return lines;
}

// The field and the plot as they are on the screen, with the words that make them stand alone.
export function savePicture(model, request, reply) {
  const canvas = document.createElement("canvas"), context = canvas.getContext("2d"), margin = 16;
  const width = Math.max($("field").clientWidth, $("plot").clientWidth), font = "14px system-ui, sans-serif";
  const inputs = model.inputs.flatMap(({ name, unit }, i) => (request.history?.[name] ? [] : `${name} = ${figure(request.input[i])} ${unit}`.trim()));
  const parts = [[model.name, ...inputs.slice(0, 12), ...(inputs.length > 12 ? ["…"] : [])].join(", ")];
  if (reply.field) parts.push($("field"), $("colours"), `Colours from ${$("low").textContent} to ${$("high").textContent}. ${$("quantity").textContent}`);
  if (model.time) parts.push($("plot"));
  context.font = font;
  const blocks = [...parts, reply.standing.words].flatMap((part) => (part.getContext ? part : wrapped(context, part, width)));
  const heights = blocks.map((block) => (block.clientHeight ?? 16) + 6);
  Object.assign(canvas, { width: width + 2 * margin, height: heights.reduce((sum, own) => sum + own, 2 * margin) });
  context.fillStyle = matchMedia("(prefers-color-scheme: dark)").matches ? "#121212" : "#fff";
  context.fillRect(0, 0, canvas.width, canvas.height);
  Object.assign(context, { font, textBaseline: "top", fillStyle: getComputedStyle(document.body).color });
  let top = margin;
  blocks.forEach((block, i) => {
    if (block.getContext) context.drawImage(block, margin, top, block.clientWidth, block.clientHeight);
    else context.fillText(block, margin, top);
    top += heights[i];
  });
  canvas.toBlob((blob) => download(`${model.name}.png`, blob));
}
