// The design and the view in the address, as #k=4&q=10&.time=2. Inputs go by their names, so that
// a link still means the same after the model is built again. Other keys start with a dot.

const LONGEST = 100000; // characters of one table
const SETTINGS = ["history", "hold", "end", "step", "powers", "interval", "time", "field", "deformed", "cut", "camera", "plotted"];

export function writeLink(model, state) {
  const link = new URLSearchParams([...model.inputs.map(({ name }, i) => [name, state.input[i]]), ...Object.entries(model.held)]);
  for (const key of SETTINGS.filter((key) => state[key] != null)) {
    const text = JSON.stringify(state[key]);
    if (text.length <= LONGEST) link.set(`.${key}`, text);
    else link.append(".without", key);
  }
  link.set(".model", model.identity);
  window.history.replaceState(null, "", `#${link}`);
  return link.getAll(".without").map((key) => `The link leaves out the ${key}, which is too long: send its file too.`);
}

// Returns the state in the address, and a note on each way in which the page must depart from it.
export function readLink(model) {
  const link = new URLSearchParams(location.hash.slice(1)), names = model.inputs.map(({ name }) => name);
  const state = { input: names.map((name) => link.get(name)) }, notes = [];
  if (!location.hash.slice(1)) return { state, notes };
  if (link.has(".model") && link.get(".model") !== model.identity) {
    notes.push("The model has changed since this design was made. These are the new model's answers.");
  }
  for (const [key, text] of link) {
    if (key === ".without") notes.push(`The link's ${text} was too long to include, so this is another design: upload its file.`);
    else if (key[0] === "." && SETTINGS.includes(key.slice(1))) state[key.slice(1)] = JSON.parse(text);
    else if (Object.hasOwn(model.held, key)) {
      if (Number(text) !== model.held[key]) notes.push(`${key} is held at ${model.held[key]} here, not at ${text}.`);
    } else if (key !== ".model" && !names.includes(key)) notes.push(`This model has no input ${key}.`);
  }
  const missing = names.filter((name) => !link.has(name));
  if (missing.length) notes.push(`The link has no value of ${missing.join(", ")}, so the reference is used.`);
  if (!link.has(".model")) notes.push("The link may have been cut short: check the design.");
  return { state, notes };
}
