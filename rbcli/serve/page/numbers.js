// Numbers as people type and read them.
import { add, changed } from "./dom.js";

// A comma is a decimal mark. Text that has two readings, as 1,000 has, is refused.
export function parseNumber(name, typed) {
  const text = typed.trim().replaceAll("−", "-"), plain = text.replace(",", ".");
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(text)) {
    throw new Error(`${name}: ${text} has two readings. Type ${plain} or ${text.replace(",", "")}.`);
  }
  if (!/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) || !Number.isFinite(Number(plain))) {
    throw new Error(`${name}: "${text}" is not a number. Type one such as 12.5 or 1e-3, with no unit or separator of thousands.`);
  }
  return Number(plain);
}

// A number with all its digits, unless `digits` limits them.
export function figure(value, digits) {
  const rounded = digits ? Number(value.toPrecision(Math.min(digits, 17))) : value, size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

// A number with enough digits to tell it from others within a span.
export function figureWithin(value, span, digits = 4) {
  return figure(value, digits + (span && value ? Math.max(0, Math.floor(Math.log10(Math.abs(value) / span))) : 0));
}

let boxes = 0;

// A labelled box for a number. It is a text box, because a number box drops a comma silently.
export class NumberBox {
  constructor(parent, name, { label = name, id = `box-${boxes++}`, low = -Infinity, high = Infinity, placeholder = "" } = {}) {
    Object.assign(this, { name, low, high, row: add(parent, "div", { className: "input" }) });
    add(this.row, "label", { textContent: label, htmlFor: id });
    this.box = add(this.row, "input", { type: "text", id, placeholder, autocomplete: "off" });
    this.box.oninput = () => (this.onedit?.(), changed(true));
    this.box.onchange = () => {
      if (this.isValid) this.value = this.value;
      changed();
    };
  }

  // An empty box with a placeholder has the value null. Any other fault throws its cause.
  get value() {
    this.box.ariaInvalid = "true";
    const value = this.box.placeholder && !this.box.value.trim() ? null : parseNumber(this.name, this.box.value);
    if (value !== null && !(value >= this.low && value <= this.high)) {
      throw new Error(`${this.name} = ${figure(value)} is outside its range, from ${figure(this.low)} to ${figure(this.high)}.`);
    }
    this.box.ariaInvalid = "false";
    return value;
  }

  set value(value) {
    this.box.value = typeof value === "number" ? figure(value) : (value ?? "");
  }

  get isValid() {
    try {
      return this.value !== undefined;
    } catch {
      return false;
    }
  }
}
