// Small helpers for the document. Names come from a user's file, so they are only ever set as text.

export const $ = (id) => document.getElementById(id);

export function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// Sets text in which no line may break within a number such as 1e-3, or after a sign.
export function write(element, text) {
  element.replaceChildren();
  text.split(/([±+] \S+|[-\d.]+e-\d+)/).forEach((part, i) => add(element, "span", { textContent: part, className: i % 2 ? "whole" : "" }));
}

export const withUnit = (name, unit) => (unit ? `${name} (${unit})` : name);

// Tells the page that the design has changed. A change that is still being typed waits a moment.
export function changed(isTyping = false) {
  document.dispatchEvent(new CustomEvent("changed", { detail: isTyping }));
}

export function chooseFile(use) {
  const input = Object.assign(document.createElement("input"), { type: "file" });
  input.onchange = () => input.files.length && use(input.files[0]);
  input.click();
}

// Clears a canvas, and returns a context that draws in CSS pixels at the screen's resolution.
export function sharpContext(canvas, width, height) {
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(context, { font: "12px system-ui, sans-serif", textBaseline: "middle" });
}
