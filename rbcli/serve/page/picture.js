// The picture of the field: what it shows, where it is cut, its legend and its caption.
import { paintLegend } from "./colours.js";
import { $, changed, withUnit } from "./dom.js";
import { figure, figureWithin } from "./numbers.js";
import { unpack } from "./server.js";
import { View } from "./view.js";

const CUT_STEPS = 200;
const TOWARDS_THE_EYE = [-1, -1, 1]; // A cut takes away the side that faces the first view.
const TEMPERATURES = /^(K|°?C|deg ?C|°F|deg ?F)$/;

export class Picture {
  constructor({ dimension, points, triangles, regions, fields }) {
    this.dimension = dimension;
    this.surface = { points: unpack(points, Float32Array), triangles: unpack(triangles, Uint32Array), regions: unpack(regions, Uint32Array) };
    this.surface.beyond = new Float32Array(this.surface.points.length / dimension);
    const view = (this.view = new View($("field"), dimension, this.surface.points));
    $("picture").hidden = false;
    $("shown").append(...fields.map(({ name, label }) => new Option(label, name)));
    $("field-choice").hidden = $("deform-choice").hidden = fields.length < 2;
    $("cut-axis").parentNode.hidden = dimension < 3;
    for (const id of ["shown", "deformed", "cut-axis", "cut"]) $(id).oninput = () => changed();
    $("zoom-in").onclick = () => view.zoom(1.25);
    $("zoom-out").onclick = () => view.zoom(0.8);
    $("fit").onclick = () => view.look();
    $("hint").textContent = `Drag or use the arrow keys to ${dimension === 3 ? "turn the part, and with Shift to move it" : "move the part"}. `
      + "Only the table's values have a stated error.";
    paintLegend($("colours"));
  }

  read() {
    const axis = $("cut-axis").value, cut = axis ? { axis, share: $("cut").value / CUT_STEPS } : null;
    $("cut").hidden = !cut;
    return $("field-choice").hidden ? { cut } : { cut, field: $("shown").value, deformed: $("deformed").checked };
  }

  restore({ field, deformed, cut, camera }) {
    $("shown").selectedIndex = Math.max(0, [...$("shown").options].findIndex(({ value }) => value === field));
    $("deformed").checked = deformed ?? true;
    $("cut-axis").value = (this.dimension === 3 && cut?.axis) || "";
    $("cut").value = CUT_STEPS * (cut?.share ?? 0.5);
    this.view.look(camera);
  }

  // The surface as the answer has moved it, and then the triangles of any cut.
  shape({ points, cut }) {
    const { surface } = this;
    if (!points) return surface;
    const shape = { ...surface, points: unpack(points, Float32Array) };
    if (!cut) return shape;
    const nodes = surface.beyond.length, inner = unpack(cut.regions, Uint32Array);
    const joined = (first, second) => Uint32Array.from([...first, ...second]);
    const beyond = (node) => TOWARDS_THE_EYE[cut.axis] * (surface.points[3 * node + cut.axis] - cut.offset);
    return {
      points: shape.points,
      triangles: joined(surface.triangles, Array.from({ length: 3 * inner.length }, (_, i) => nodes + i)),
      regions: joined(surface.regions, inner),
      beyond: Float32Array.from({ length: nodes + 3 * inner.length }, (_, node) => (node < nodes ? beyond(node) : 0)),
    };
  }

  show(reply) {
    document.body.classList.toggle("no-field", !reply.field);
    if (!reply.field) return;
    const { field: { label, unit, low, high, shares }, peak, cut, scale, time } = reply;
    const text = (value) => `${figureWithin(Math.abs(value) < 1e-9 * (high - low) ? 0 : value, high - low)} ${unit}`.trim();
    const top = `${TEMPERATURES.test(unit) ? "Hottest" : "Highest"}: ${text(high)}`;
    [$("low").textContent, $("high").textContent] = [text(low), text(high)];
    $("quantity").textContent = [
      `${withUnit(TEMPERATURES.test(unit) ? "Temperature" : label, unit)}${time == null ? "" : ` at time ${figure(time, 6)}`}.`,
      peak && `${top}, at (${peak.point.map((x) => figure(x, 4)).join(", ")}).`,
      scale && `Displacements are drawn at ${figure(scale)} times their size.`,
      cut && `Cut at ${"xyz"[cut.axis]} = ${figure(cut.at, 4)}.`,
      ...this.view.stretch.map((own, axis) => own > 1 && `${"xy"[axis]} is stretched ${own} times.`),
    ].filter(Boolean).join(" ");
    this.view.onprobe = (share) => ($("probe").textContent = share === null ? "" : `Here: ${text(low + share * (high - low))}`);
    const isCutAway = peak && cut && TOWARDS_THE_EYE[cut.axis] * (peak.drawn[cut.axis] - cut.offset) > 0;
    this.view.show(this.shape(reply), unpack(shares, Float32Array), peak && { ...peak, text: top + (isCutAway ? " (cut away)" : "") });
  }
}
