// The end of the time, the spacing of the rows, and the table of the inputs that change.
import { $, changed, chooseFile } from "./dom.js";
import { NumberBox, figure } from "./numbers.js";

function asText(history) {
  const columns = Object.values(history), rows = history.time.map((_, row) => columns.map((column) => column[row]));
  return [Object.keys(history), ...rows].map((row) => row.join(", ")).join("\n");
}

export class History {
  constructor(model, server, inputs) {
    Object.assign(this, { model, server, uploads: 0 });
    const { changeable, max_rows: most } = model.time;
    this.end = new NumberBox($("time-settings"), "End", { id: "end" });
    this.step = new NumberBox($("time-settings"), "Time between rows", { id: "step", placeholder: "automatic" });
    $("timing").hidden = false;
    $("history-editor").hidden = !changeable.length;
    $("history").placeholder = `time, ${changeable.join(", ")}\n(up to ${most} rows)`;
    $("history").oninput = () => this.refuse("The history has been edited. Press Apply to use it.");
    $("history-apply").onclick = () => this.apply();
    $("history-upload").onclick = () => chooseFile((file) => this.upload(file));
    $("history-clear").onclick = () => (this.use(null), changed());
    $("history-example").onclick = () => {
      const { name, low, high } = inputs.boxes.find((box) => box.name === changeable.at(-1));
      const end = this.end.isValid ? this.end.value : model.time.end;
      this.use({ time: [0, end / 2, end / 2, end], [name]: [high, high, low, low] });
      changed();
    };
    $("hold").onchange = () => changed();
  }

  apply() {
    if ($("history").value.trim()) this.upload(new File([$("history").value], "The history"));
    else $("history-clear").click();
  }

  refuse(message) {
    this.fault = message;
    this.uploads++;
    changed();
  }

  async upload(file) {
    this.refuse(`${file.name} is being read.`);
    const own = this.uploads;
    try {
      const { history, notices } = await this.server.upload(file, { hold: $("hold").checked });
      if (own !== this.uploads) return;
      this.use(history, notices);
      this.cover(history.time);
      changed();
    } catch (error) {
      if (own === this.uploads) this.refuse(error.message);
    }
  }

  // Ends the run with a new table's last row. A row that is held may last beyond that.
  cover(times) {
    const last = times.at(-1), isHeld = $("hold").checked && this.end.isValid && this.end.value > last;
    if (last > 0 && !isHeld) this.end.value = last;
  }

  use(history, notices = []) {
    Object.assign(this, { history, fault: "", uploads: this.uploads + 1 });
    $("history").value = history ? asText(history) : "";
    const names = Object.keys(history ?? {}).filter((name) => name !== "time");
    const summary = history && `This table of ${figure(history.time.length)} rows sets ${names.join(", ")}.`;
    $("history-notices").textContent = history ? [summary, ...notices].join("\n") : "";
  }

  read() {
    if (this.fault) throw new Error(this.fault);
    return { history: this.history, hold: $("hold").checked, end: this.end.value, step: this.step.value };
  }

  restore({ history, hold, end, step }) {
    this.use(history ?? null);
    $("hold").checked = Boolean(hold);
    [this.end.value, this.step.value] = [end ?? this.model.time.end, step];
  }
}
