// The time slider, and the choice of the curve to plot. `time` is null for the end of the run.
import { $, changed } from "./dom.js";
import { figure } from "./numbers.js";
import { drawPlot } from "./plot.js";
import { unpack } from "./server.js";

function unpacked({ times, curves }) {
  const numbers = (text) => text && unpack(text, Float64Array), rows = numbers(times);
  return { times: rows, curves: curves.map((own) => ({ ...own, times: rows, values: numbers(own.values), errors: numbers(own.errors) })) };
}

export class Timeline {
  constructor() {
    $("over-time").hidden = $("save-curves").hidden = false;
    $("time").oninput = () => this.choose(this.own?.times[$("time").value]);
    $("plot").onclick = (event) => this.choose(this.timeAt?.(event.offsetX));
    $("plotted").onchange = () => ((this.plotted = $("plotted").value), changed());
    new ResizeObserver(() => this.draw()).observe($("plot"));
  }

  choose(time) {
    this.time = time < this.own?.times.at(-1) ? time : null;
    changed();
  }

  // `run` names the curves that the page has, so that the server need not send them again.
  read() {
    return { time: this.time, run: this.run, plotted: this.plotted };
  }

  restore({ time, plotted }) {
    Object.assign(this, { time, plotted });
  }

  show(reply, request) {
    if (reply.curves) {
      [this.own, this.kept] = reply.curves.map(unpacked);
      const names = this.own.curves.map(({ name }) => name);
      $("plotted").replaceChildren(...names.map((name) => new Option(name, name)));
      $("time").max = this.own.times.length - 1;
    }
    Object.assign(this, { run: reply.run, now: reply.time });
    if (request.time === this.time) $("time").value = reply.row; // unless the user has moved it since
    $("now").textContent = $("time").ariaValueText = figure(reply.time, 6);
    this.draw();
  }

  draw() {
    const own = this.own?.curves.find(({ name }) => name === this.plotted) ?? this.own?.curves[0];
    if (!own) return;
    $("plotted").value = own.name;
    this.timeAt = drawPlot($("plot"), own, this.kept?.curves.find(({ name }) => name === own.name), this.now);
  }
}
