// A box and a slider for each input. Many random inputs are folded away, and drawn all at once.
import { $, add, changed, withUnit } from "./dom.js";
import { NumberBox, figure, figureWithin } from "./numbers.js";

const STEPS = 1000, KEY_STEPS = { ArrowLeft: -10, ArrowDown: -10, ArrowRight: 10, ArrowUp: 10 };
const MANY = 4;

function addInput(parent, { name, unit, low, high, log }, index) {
  const box = new NumberBox(parent, name, { label: withUnit(name, unit), id: `value-${index}`, low, high });
  const slider = add(box.row, "input", { type: "range", min: 0, max: STEPS, ariaLabel: name });
  for (const end of [low, high]) add(box.row, "span", { className: "small", textContent: figure(end, 6) });
  const share = (x) => (log ? Math.log(x / low) / Math.log(high / low) : (x - low) / (high - low));
  const at = (t) => (log ? low * (high / low) ** t : low + (high - low) * t);
  slider.oninput = () => {
    const t = slider.value / STEPS, rounded = Number(figureWithin(at(t), high - low));
    box.value = t === 0 ? low : t === 1 ? high : Math.min(high, Math.max(low, rounded));
    slider.ariaValueText = box.box.value;
    changed();
  };
  slider.onkeydown = (event) => {
    if (!KEY_STEPS[event.key] || event.shiftKey || event.altKey) return;
    event.preventDefault();
    slider.value = slider.valueAsNumber + KEY_STEPS[event.key];
    slider.oninput();
  };
  box.onedit = () => {
    if (box.isValid) Object.assign(slider, { value: STEPS * share(box.value), ariaValueText: box.box.value });
  };
  return Object.assign(box, { slider });
}

// A value that the user did not type is cut to digits that fit its box, which would hide an exponent.
const fitted = (value, { low, high }) => Math.min(high, Math.max(low, Number(figureWithin(value, high - low, low === high ? 17 : 6))));

export class Inputs {
  constructor(model, server) {
    const random = model.inputs.filter((each) => each.distribution);
    const parent = (each) => $(each.distribution && random.length > MANY ? "random-inputs" : "inputs");
    this.inputs = model.inputs;
    this.boxes = model.inputs.map((each, index) => addInput(parent(each), each, index));
    $("held").textContent = Object.entries(model.held).map(([name, x]) => `${name} is held at ${x}.`).join("\n");
    $("random").hidden = !random.length;
    $("random-count").parentNode.hidden = random.length <= MANY;
    $("random-count").textContent = `Set each of the ${random.length}`;
    $("draw").onclick = async () => {
      const { values } = await server.post("draw", {}).catch(() => ({})); // the update shows the fault
      for (const box of this.boxes) if (values && box.name in values) this.set(box, fitted(values[box.name], box));
      changed();
    };
  }

  set(box, value) {
    box.value = value;
    box.onedit();
  }

  // An input that follows a history has no value of its own, so its controls are hidden.
  read({ history }) {
    for (const box of this.boxes) {
      box.row.hidden = Object.hasOwn(history ?? {}, box.name);
      box.slider.disabled = box.low === box.high;
    }
    return { input: this.boxes.map((box, i) => (box.row.hidden && !box.isValid ? this.inputs[i].reference : box.value)) };
  }

  restore({ input }) {
    this.boxes.forEach((box, i) => this.set(box, input?.[i] ?? fitted(this.inputs[i].reference, box)));
  }
}
