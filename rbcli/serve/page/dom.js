// Small helpers for the document. Names come from a user's file, so they are only ever set as text.

export const $ = (id) => document.getElementById(id);

export function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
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
