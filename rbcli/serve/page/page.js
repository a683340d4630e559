// Builds the page for the served model, and connects its parts.
//
// The editors hold the design, and the displays hold the view of it. Each has `read`, which returns
// its share of a request, and `restore`, which takes that share back from a link or a kept design.
import { $, changed } from "./dom.js";
import { History } from "./history.js";
import { Inputs } from "./inputs.js";
import { readLink, writeLink } from "./link.js";
import { Picture } from "./picture.js";
import { Powers } from "./powers.js";
import { clearResults, differences, showResults } from "./results.js";
import { saveCurves, savePicture, saveTable } from "./save.js";
import { Server } from "./server.js";
import { Timeline } from "./timeline.js";
import { Updates } from "./updates.js";

const server = new Server();
const model = await server.describe().catch((error) => {
  $("error").textContent = `${error.message.split(".")[0]}. Load the page again.`;
  throw error;
});
document.title = $("name").textContent = model.name;

const inputs = new Inputs(model, server), history = model.time && new History(model, server, inputs);
const powers = model.power_maps.length ? new Powers(model, server, history) : null;
const picture = model.mesh && new Picture(model.mesh), timeline = model.time && new Timeline();
const editors = [history, inputs, powers].filter(Boolean), displays = [timeline, picture].filter(Boolean);
const readAll = (parts) => parts.reduce((state, part) => ({ ...state, ...part.read(state) }), {});
let kept = null, shown = null, linkTimer;

const updates = new Updates({
  read: () => ({ ...readAll(editors), ...readAll(displays), tiles: powers?.tiles(), kept }),
  send: (request, signal) => server.post("answer", request, signal),
  clear: clearResults,
  show(reply, request) {
    shown = { request, reply };
    showResults(reply, request.kept && differences(model, request, request.kept));
    for (const display of displays) display.show(reply, request);
  },
});

// Puts the controls' state in the address. A design with a fault leaves the address as it was.
function updateLink() {
  try {
    return writeLink(model, { ...updates.read(), camera: picture?.view.camera });
  } catch {
    return null;
  }
}

function followLink() {
  const restore = (state) => [...editors, ...displays].forEach((part) => part.restore(state));
  let notes = ["The link is damaged or does not fit this model, so this is the reference design."];
  try {
    const link = readLink(model);
    restore(link.state);
    notes = link.notes;
  } catch {
    restore({});
  }
  changed();
  $("note").textContent = notes.join(" ");
}

function setDesign(design) {
  for (const editor of editors) editor.restore(design);
  changed();
}

function keep(design) {
  kept = design;
  $("return").hidden = $("forget").hidden = !design;
  changed();
}

// A click that ends the typing of a number must wait for that number's answer.
const whenCurrent = (action) => () => {
  if (updates.running || updates.typing) document.addEventListener("answered", () => updates.isCurrent && action(shown), { once: true });
  else if (updates.isCurrent) action(shown);
};
$("keep").onclick = whenCurrent(() => keep(readAll(editors)));
$("forget").onclick = () => (keep(null), $("keep").focus());
$("return").onclick = () => setDesign(kept);
$("reset").onclick = () => setDesign({});
$("save-picture").hidden = !displays.length;
$("save-picture").onclick = whenCurrent(({ request, reply }) => savePicture(model, request, reply));
$("save-curves").onclick = whenCurrent(({ reply }) => saveCurves(model, timeline.own, reply));
$("save-table").onclick = whenCurrent(({ request }) => server.post("answer", { ...request, tiles: powers?.tiles(true) })
  .then((reply) => saveTable(model, request, reply), (error) => updates.fail(error)));
$("copy").onclick = async () => {
  const notes = updateLink();
  if (!notes) return ($("note").textContent = "There is no link to a design with a fault.");
  Object.assign($("link"), { hidden: false, value: location.href }).select();
  // A browser offers the clipboard only at localhost or over HTTPS.
  const isCopied = await navigator.clipboard?.writeText(location.href).then(() => true, () => false);
  $("note").textContent = [isCopied ? "The link is copied." : "The link is selected: copy it with Ctrl+C.", ...notes].join(" ");
};

document.addEventListener("changed", ({ detail: isTyping }) => {
  $("link").hidden = true;
  $("note").textContent = "";
  updates.change(isTyping);
  clearTimeout(linkTimer);
  linkTimer = setTimeout(updateLink, 300); // Browsers limit how often the address may change.
});
addEventListener("hashchange", followLink);
server.watch({
  onlost: (error) => updates.fail(error),
  onback: changed,
  onreplaced() {
    updates.fail(new Error("The server has another model now, so the page is loading again."));
    updateLink();
    location.reload();
  },
});
followLink();
