// The table of outputs, and the sentences that say how far it can be trusted.
import { $, add, write } from "./dom.js";
import { figure } from "./numbers.js";

const when = (time) => `at time ${figure(time, 6)}`;

function addRow(className, name, unit, { value, error }) {
  const row = add($("outputs"), "tr", { className });
  for (const text of [name, value, value === "no value" ? "" : unit, error]) write(add(row, "td"), text);
}

export function showResults(reply, differences) {
  clearResults();
  for (const row of reply.rows) {
    addRow("output", row.name, row.unit, row);
    const details = [row.time !== null && when(row.time), row.parts].filter(Boolean).join("; ");
    write(add(add($("outputs"), "tr"), "td", { colSpan: 4, className: "small" }), details);
    if (row.kept) addRow("compared", row.kept.time === row.time ? "kept" : `kept, ${when(row.kept.time)}`, row.unit, row.kept);
    if (row.change) addRow("compared", "change", row.unit, row.change);
  }
  write($("bound"), reply.standing.words);
  $("bound").dataset.key = reply.standing.key;
  $("notices").textContent = reply.notices.join("\n");
  $("kept").textContent = reply.kept ? `Kept design: ${differences}. ${reply.kept.replace("This", "Its")}` : "";
}

export function clearResults() {
  for (const id of ["outputs", "bound", "notices", "kept"]) $(id).replaceChildren();
}

// In words, the settings in which the kept design differs from the present one.
export function differences(model, design, kept) {
  const inputs = model.inputs.flatMap(({ name }, i) => (kept.input[i] === design.input[i] ? [] : `${name} = ${figure(kept.input[i], 6)}`));
  const others = Object.keys(kept).filter((key) => key !== "input" && JSON.stringify(kept[key]) !== JSON.stringify(design[key]));
  const listed = inputs.length > 6 ? [`it differs in ${inputs.length} inputs`] : inputs;
  return [...listed, ...others.map((key) => `it differs in its ${key}`)].join(", ") || "it is the same as this one";
}
