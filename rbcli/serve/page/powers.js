// The editors of the power maps. A map has one or more sets of watts, each with a value for each tile.
// A steady model answers the chosen set, and a model in time runs through all of them.
import { $, add, changed, chooseFile } from "./dom.js";
import { NumberBox, figure } from "./numbers.js";
import { Tiles } from "./tiles.js";

const ALL = -1;

function addChoice(parent, label) {
  const row = add(parent, "label", { className: "input", textContent: label });
  return add(row, "select", { ariaLabel: label });
}

class MapEditor {
  constructor(map, server, onupload) {
    Object.assign(this, { map, server, onupload, uploads: 0 });
    const { name, low, high } = map, parent = add($("maps"), "div");
    add(parent, "h3", { textContent: `Power map ${name} (W)` });
    const canvas = add(parent, "canvas", { className: "tiles", role: "img", ariaLabel: `The tiles of ${name}` });
    this.tiles = new Tiles(canvas, map.rectangles, (tile) => {
      this.tile.value = tile;
      this.tile.onchange();
      this.box.box.select();
    });
    this.summary = add(parent, "p", { className: "small" });
    [this.set, this.tile] = [addChoice(parent, `Set of ${name}`), addChoice(parent, `Tile of ${name}`)];
    this.tile.append(...map.tiles.map((tile, i) => new Option(tile, i)), new Option("all tiles", ALL));
    this.set.onchange = this.tile.onchange = () => (this.showTile(), changed());
    this.box = new NumberBox(parent, `The power in ${name}`, { label: `Watts, from ${low} to ${high}`, low, high });
    this.box.onedit = () => {
      this.fault = "";
      if (!this.box.isValid || this.box.value === null) return;
      const value = this.box.value, edited = this.shown.map((old, i) => ([i, ALL].includes(this.chosen) ? value : old));
      this.watts = this.watts.with(this.set.selectedIndex, edited); // a copy, as a kept design has the old one
      this.draw();
    };
    const upload = add(add(parent, "div", { className: "row" }), "button", { textContent: `Upload the powers of ${name}…` });
    upload.onclick = () => chooseFile((file) => this.upload(file));
  }

  get chosen() {
    return Number(this.tile.value);
  }

  get shown() {
    return this.watts[this.set.selectedIndex];
  }

  async upload(file) {
    const own = ++this.uploads;
    this.fault = `${file.name} is being read.`;
    changed();
    try {
      const powers = await this.server.upload(file, { map: this.map.name });
      if (own !== this.uploads) return;
      this.use(powers);
      this.onupload(powers);
    } catch (error) {
      if (own === this.uploads) this.fault = `${error.message} Upload another file, or choose a tile to go on with the earlier map.`;
    }
    changed();
  }

  use({ watts, times = null, notices = [] }) {
    Object.assign(this, { watts, times, notices, uploads: this.uploads + 1 });
    this.set.replaceChildren(...watts.map((_, i) => new Option(times ? `at time ${times[i]}` : `${i + 1} of ${watts.length}`)));
    this.set.parentNode.hidden = watts.length < 2;
    this.showTile();
  }

  showTile() {
    this.fault = "";
    this.box.box.placeholder = this.chosen === ALL ? "unchanged" : "";
    this.box.value = this.chosen === ALL ? null : figure(this.shown[this.chosen], 7);
    this.draw();
  }

  draw() {
    this.tiles.draw(this.shown, this.map.low, this.map.high, this.chosen);
    const total = figure(this.shown.reduce((sum, own) => sum + own, 0), 6);
    this.summary.textContent = [`${total} W in all. x runs to the right, and y upwards.`, ...this.notices].join("\n");
  }
}

export class Powers {
  constructor(model, server, history) {
    this.isInTime = Boolean(history);
    this.editors = model.power_maps.map((map) => new MapEditor(map, server, ({ watts, times }) => {
      if (history && times) history.cover(times);
      else if (history?.end.isValid && watts.length > 1) this.interval.value ??= Number(figure(history.end.value / watts.length, 12));
    }));
    this.interval = new NumberBox($("maps"), "Time that each set lasts", { placeholder: "needed" });
  }

  // The tiles whose means the table lists: the chosen one of each map, or else `all`.
  tiles(all = false) {
    const listed = ({ map, chosen }) => (all ? [...map.tiles.keys()] : chosen === ALL ? [] : [chosen]);
    return Object.fromEntries(this.editors.map((editor) => [editor.map.name, listed(editor)]));
  }

  read() {
    const powers = {};
    this.interval.row.hidden = !(this.isInTime && this.editors.some(({ watts, times }) => watts.length > 1 && !times));
    for (const { map, fault, box, watts, times, shown } of this.editors) {
      if (fault) throw new Error(fault);
      void box.value; // It throws if the text is no power in the range.
      powers[map.name] = this.isInTime ? { watts, times } : { watts: [shown] };
    }
    return { powers, interval: this.interval.row.hidden ? null : this.interval.value };
  }

  restore({ powers, interval }) {
    for (const editor of this.editors) editor.use(powers?.[editor.map.name] ?? editor.map);
    this.interval.value = interval;
  }
}
